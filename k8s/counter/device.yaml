# Runs follow.py inside the cluster, where the counters' addresses can be reached.
apiVersion: v1
kind: Pod
metadata: {name: device}
spec:
  restartPolicy: Never
  automountServiceAccountToken: false
  securityContext:
    runAsNonRoot: true
    seccompProfile: {type: RuntimeDefault}
  containers:
    - name: device
      image: dasdec:dev
      command: [python3, /app/follow.py, --target=dasdec-cloud:7700]
      args: [alice]
      securityContext:
        allowPrivilegeEscalation: false
        capabilities: {drop: [ALL]}
      volumeMounts: [{name: app, mountPath: /app}]
  volumes:
    - {name: app, configMap: {name: counter}}
