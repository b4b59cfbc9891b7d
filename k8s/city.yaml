# An uneven tree, with capacities and classes of its own.
apiVersion: dasdec.io/v1alpha1
kind: EdgeTopology
metadata: {name: city}
spec:
  leafCpu: 40
  datacenters:
    - {name: cloud, cpu: 400}
    - {name: metro, parent: cloud}
    - {name: station, parent: metro, cpu: 80}
    - {name: harbour, parent: metro}
    - name: airport
      parent: cloud
      nodeSelector: {kubernetes.io/os: linux}
      tolerations: [{key: edge, operator: Exists, effect: NoSchedule}]
  serviceClasses:
    - {name: driving, cpu: [17, 19], cost: [544, 310]}
    - {name: video, cpu: [10, 10, 10], cost: [320, 166, 92]}
