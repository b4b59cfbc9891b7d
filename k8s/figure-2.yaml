# The tree of the paper's figure 2, for docs/tutorials/protocol-with-grpcurl.md.
# Each datacenter has room for one service.
apiVersion: dasdec.io/v1alpha1
kind: EdgeTopology
metadata: {name: figure-2}
spec:
  datacenters:
    - {name: s0, cpu: 1}
    - {name: s1, parent: s0, cpu: 1}
    - {name: s2, parent: s0, cpu: 1}
    - {name: s3, parent: s1, cpu: 1}
    - {name: s4, parent: s1, cpu: 1}
    - {name: s5, parent: s2, cpu: 1}
    - {name: s6, parent: s2, cpu: 1}
  serviceClasses:
    - {name: any, cpu: [1, 1, 1], cost: [3, 2, 1]}
  protocol:
    algorithm: dasdec-paper
    feasibilityPeriod: 1h # the paper's 10 s would be over before you had typed the next command
