# Seven datacenters: cloud, l1-0 and l1-1, and poa-0 to poa-3. The chart installs the same by default.
apiVersion: dasdec.io/v1alpha1
kind: EdgeTopology
metadata: {name: fat-tree}
spec:
  fatTree: {levels: 3, fanout: 2}
  leafCpu: 34
