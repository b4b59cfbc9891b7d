"""The Kubernetes operator: it keeps one pod, Service, ConfigMap and volume for each datacenter of an `EdgeTopology`.

It takes no part in placing services, and the datacenters run on without it.

It is level-triggered. A watch event only says which topology to look at (`watching`). Each pass (`reconciler`) then
reads the cluster afresh, decides whether the spec can run (`admission`), and makes the objects (`manifests`, `tls`)
match a *stage*. The stage is the spec itself, unless going there would drop somebody. Then it is a tree in between
(`transition`), which runs until nobody is in the way (`survey`).

The stage is written to `status.running` before any object changes. That is the operator's only memory: with it, a
restarted operator carries on, and a refused spec leaves the running tree under repair as before.

The volumes and the authority outlive the topology, and the next of its name adopts them (`retention`).
"""
