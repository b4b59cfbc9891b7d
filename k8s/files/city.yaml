# The first tutorial's city, for `dasdec up`. Each user has a WsgiDAV of its own: pip install wsgidav cheroot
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
    - name: files
      cpu: [5, 5]  # at a PoA or one level up; the cloud is too far
      cost: [20, 10]
      workload:
        command: [wsgidav, --host=$(DASDEC_IP), --port=$(DASDEC_PORT), --root=$(DASDEC_STATE_DIR), --auth=anonymous]
        state:
          size: 100Mi
          checkpoint: 5s
