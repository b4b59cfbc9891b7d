# The tutorial's tree with a gateway at each PoA, for `dasdec up`, which must be run from the repository's root.
apiVersion: dasdec.io/v1alpha1
kind: EdgeTopology
metadata: {name: tutorial}
spec:
  gateway: {auth: none}  # whoever sends an id is that user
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
        command: [python3, k8s/counter/counter.py]
        warm: 1
        assignPath: /assign
