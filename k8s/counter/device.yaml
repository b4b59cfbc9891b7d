# Runs follow.py inside the cluster, where the counters' addresses can be reached.
apiVersion: v1
kind: Pod
metadata:
  name: device
  labels: {dasdec.io/client: "true"}  # which the NetworkPolicies let in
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
      env: [{name: DASDEC_TLS_DIR, value: /etc/dasdec/tls}]
      securityContext:
        allowPrivilegeEscalation: false
        capabilities: {drop: [ALL]}
      volumeMounts: [{name: app, mountPath: /app}, {name: tls, mountPath: /etc/dasdec/tls}]
  volumes:
    - {name: app, configMap: {name: counter}}
    - {name: tls, secret: {secretName: dasdec-client}}
