# The tutorial's tree as values for the chart. The program comes from a ConfigMap, so any Python image can run it:
#   kubectl create configmap counter --from-file=k8s/counter
workloads:
  enabled: true
topology:
  spec:
    datacenters:
      - {name: cloud, cpu: 50}
      - {name: metro, parent: cloud, cpu: 5}
      - {name: home, parent: metro, cpu: 5}
      - {name: park, parent: metro, cpu: 0}
      - {name: airport, parent: cloud, cpu: 5}
    serviceClasses:
      - name: counter
        cpu: [5, 5]  # at a PoA or one level up; the cloud is too far
        cost: [20, 10]
        workload:
          template:
            spec:
              # As process 1, Python would ignore a SIGTERM that comes while it starts, and stay until SIGKILL.
              shareProcessNamespace: true
              containers:
                - name: counter
                  image: dasdec:dev
                  command: [python3, /app/counter.py]
                  # Its record is small. With no emptyDir, `kubectl drain` needs no flag.
                  env: [{name: DASDEC_SCRATCH_DIR, value: /dev/shm}]
                  ports: [{containerPort: 8080}]
                  resources:
                    limits: {memory: 64Mi}
                  volumeMounts: [{name: app, mountPath: /app}]
              volumes:
                - {name: app, configMap: {name: counter}}
