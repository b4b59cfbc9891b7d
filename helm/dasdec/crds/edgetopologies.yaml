# Generated from services/dasdec/model/spec.py by `make manifests`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: edgetopologies.dasdec.io
spec:
  group: dasdec.io
  scope: Namespaced
  names:
    kind: EdgeTopology
    plural: edgetopologies
    singular: edgetopology
    shortNames:
    - etop
  versions:
  - name: v1alpha1
    served: true
    storage: true
    subresources:
      status: {}
    additionalPrinterColumns:
    - name: Ready
      type: string
      jsonPath: .status.conditions[?(@.type=="Ready")].status
    - name: Reason
      type: string
      jsonPath: .status.conditions[?(@.type=="Ready")].reason
    - name: Datacenters
      type: integer
      jsonPath: .status.datacenters
    - name: Up
      type: integer
      jsonPath: .status.readyDatacenters
    - name: Root
      type: string
      jsonPath: .status.rootService
    - name: Age
      type: date
      jsonPath: .metadata.creationTimestamp
    - name: Message
      type: string
      jsonPath: .status.conditions[?(@.type=="Ready")].message
      priority: 1
    schema:
      openAPIV3Schema:
        type: object
        description: A tree of datacenters, and the classes of service that they place.
        required:
        - spec
        properties:
          spec:
            description: The tree that should run.
            properties:
              fatTree:
                properties:
                  levels:
                    description: How many levels, the PoAs and the root included.
                    maximum: 32
                    minimum: 1
                    type: integer
                  fanout:
                    x-kubernetes-preserve-unknown-fields: true
                    description: 'Children of each datacenter: one number, or one for each level from the root down.'
                    default: 2
                required:
                - levels
                type: object
                description: A generated tree.
              datacenters:
                items:
                  properties:
                    name:
                      description: The datacenter's name.
                      maxLength: 63
                      pattern: ^[a-z0-9]([-a-z0-9]{0,61}[a-z0-9])?$
                      type: string
                    parent:
                      maxLength: 63
                      pattern: ^[a-z0-9]([-a-z0-9]{0,61}[a-z0-9])?$
                      type: string
                      description: Its parent. The root alone has none.
                    site:
                      maxLength: 63
                      pattern: ^[a-z0-9]([-a-z0-9]{0,61}[a-z0-9])?$
                      type: string
                      description: The site that runs it. By default, its parent's.
                    address:
                      maxLength: 260
                      pattern: ^([A-Za-z0-9._-]+|\[[0-9A-Fa-f:.]+\]):([1-9][0-9]{0,3}|[1-5][0-9]{4}|6[0-4][0-9]{3}|65[0-4][0-9]{2}|655[0-2][0-9]|6553[0-5])$
                      type: string
                      description: Where children at other sites dial it.
                    cpu:
                      maximum: 1000000000
                      minimum: 0
                      type: integer
                      description: Its capacity. By default, (level + 1) × leafCpu.
                    resources:
                      additionalProperties:
                        x-kubernetes-int-or-string: true
                        pattern: ^\+?([0-9]{1,20}(\.[0-9]{0,20})?|\.[0-9]{1,20})([eE][-+]?[0-9]{1,2}|[KMGTPE]i|[mkMGTPE])?$
                      maxProperties: 16
                      type: object
                      description: All that it has besides CPU. By default, (level + 1) × leafResources.
                    level:
                      exclusiveMaximum: true
                      minimum: 0
                      type: integer
                      description: By default, one above its highest child.
                      maximum: 32
                    draining:
                      description: Take nothing new, and move every service away.
                      type: boolean
                      default: false
                    nodeSelector:
                      additionalProperties:
                        type: string
                      type: object
                      description: The nodes for its pod and its workloads.
                    tolerations:
                      items:
                        type: object
                        x-kubernetes-preserve-unknown-fields: true
                      type: array
                      description: For its pod and its workloads.
                  required:
                  - name
                  type: object
                  x-kubernetes-validations:
                  - rule: '!has(self.parent) || self.parent != self.name'
                    message: a datacenter cannot be its own parent
                maxItems: 100000
                minItems: 1
                type: array
                description: A listed tree, in any order.
                x-kubernetes-list-type: map
                x-kubernetes-list-map-keys:
                - name
                x-kubernetes-validations:
                - rule: self.exists_one(d, !has(d.parent))
                  message: 'a tree has one root: exactly one entry must have no parent'
              leafCpu:
                description: A PoA's capacity. Level l has (l + 1) times as much.
                maximum: 1000000000
                minimum: 0
                type: integer
                default: 34
              leafResources:
                additionalProperties:
                  x-kubernetes-int-or-string: true
                  pattern: ^\+?([0-9]{1,20}(\.[0-9]{0,20})?|\.[0-9]{1,20})([eE][-+]?[0-9]{1,2}|[KMGTPE]i|[mkMGTPE])?$
                maxProperties: 16
                type: object
                description: 'What a PoA has besides CPU, such as memory: 4Gi. Level l has (l + 1) times as much.'
              serviceClasses:
                description: By default, rt and non-rt.
                items:
                  properties:
                    name:
                      description: The class's name.
                      maxLength: 63
                      pattern: ^[a-z0-9]([-a-z0-9]{0,61}[a-z0-9])?$
                      type: string
                    application:
                      maxLength: 63
                      pattern: ^[a-z0-9]([-a-z0-9]{0,61}[a-z0-9])?$
                      type: string
                      description: Classes that name the same one are its tiers. A device has a service for each.
                    cpu:
                      items:
                        maximum: 1000000000
                        minimum: 1
                        type: integer
                      maxItems: 32
                      minItems: 1
                      type: array
                      description: The CPU needed at each level from the PoA up. The length is how high a service may go.
                    cost:
                      items:
                        maximum: 1000000000000.0
                        minimum: 0
                        type: number
                      maxItems: 32
                      minItems: 1
                      type: array
                      description: The cost per second at each of those levels.
                    sla:
                      properties:
                        latency:
                          description: The budget for the network and all stages together.
                          maxLength: 64
                          pattern: ^(0|(([0-9]{1,9}(?:\.[0-9]{0,9})?|\.[0-9]{1,9})(ns|us|µs|μs|ms|s|m|h))+)$
                          x-kubernetes-int-or-string: true
                          x-kubernetes-validations:
                          - rule: type(self) == string || self == 0
                            message: 'a duration needs a unit: for 30 seconds, write 30s'
                        loads:
                          description: The load of each stage, in units of CPU.
                          items:
                            maximum: 1000000000
                            minimum: 0
                            type: integer
                          maxItems: 32
                          minItems: 1
                          type: array
                        maxCpu:
                          description: The most CPU that one service may take.
                          maximum: 10000
                          minimum: 1
                          type: integer
                          default: 20
                        levelLatency:
                          description: The round trip that each level adds.
                          maxLength: 64
                          pattern: ^(0|(([0-9]{1,9}(?:\.[0-9]{0,9})?|\.[0-9]{1,9})(ns|us|µs|μs|ms|s|m|h))+)$
                          default: 4ms
                          x-kubernetes-int-or-string: true
                          x-kubernetes-validations:
                          - rule: type(self) == string || self == 0
                            message: 'a duration needs a unit: for 30 seconds, write 30s'
                        cpuCost:
                          description: The cost of a unit of CPU per second, at each level from the PoA up.
                          items:
                            maximum: 1000000000000.0
                            minimum: 0
                            type: number
                          maxItems: 32
                          minItems: 1
                          type: array
                          default:
                          - 32
                          - 16
                          - 8
                          - 4
                          - 2
                          - 1
                        levelCost:
                          description: The cost of traffic per second that each level adds.
                          maximum: 1000000000000.0
                          minimum: 0
                          type: number
                          default: 6
                      required:
                      - latency
                      - loads
                      type: object
                      description: A latency budget, from which cpu and cost are derived.
                    resources:
                      additionalProperties:
                        x-kubernetes-int-or-string: true
                        pattern: ^\+?([0-9]{1,20}(\.[0-9]{0,20})?|\.[0-9]{1,20})([eE][-+]?[0-9]{1,2}|[KMGTPE]i|[mkMGTPE])?$
                      maxProperties: 16
                      type: object
                      description: 'What a service needs besides CPU, such as memory: 512Mi or nvidia.com/gpu: 1.'
                    workload:
                      properties:
                        template:
                          type: object
                          description: A pod template, for Kubernetes.
                          x-kubernetes-preserve-unknown-fields: true
                        command:
                          items:
                            type: string
                          minItems: 1
                          type: array
                          description: A command, for a local cluster.
                        env:
                          additionalProperties:
                            type: string
                          maxProperties: 256
                          type: object
                          description: Variables for a command. A template has its own.
                        warm:
                          maximum: 1000
                          minimum: 0
                          type: integer
                          description: How many instances each possible host keeps ready.
                        assignPath:
                          maxLength: 200
                          pattern: ^(/\.?[-_~A-Za-z0-9][-._~A-Za-z0-9]*)+/?$
                          type: string
                          description: Where a POST tells a warm instance its user.
                        state:
                          properties:
                            checkpoint:
                              description: How often what has changed is sent to the archive.
                              maxLength: 64
                              pattern: ^(0|(([0-9]{1,9}(?:\.[0-9]{0,9})?|\.[0-9]{1,9})(ns|us|µs|μs|ms|s|m|h))+)$
                              default: 10s
                              x-kubernetes-int-or-string: true
                              x-kubernetes-validations:
                              - rule: type(self) == string || self == 0
                                message: 'a duration needs a unit: for 30 seconds, write 30s'
                            keep:
                              description: How long the folder is kept after its user has left.
                              maxLength: 64
                              pattern: ^(0|(([0-9]{1,9}(?:\.[0-9]{0,9})?|\.[0-9]{1,9})(ns|us|µs|μs|ms|s|m|h))+)$
                              default: 720h
                              x-kubernetes-int-or-string: true
                              x-kubernetes-validations:
                              - rule: type(self) == string || self == 0
                                message: 'a duration needs a unit: for 30 seconds, write 30s'
                            size:
                              x-kubernetes-preserve-unknown-fields: true
                              description: A folder that is larger is neither moved nor archived.
                              default: 1Gi
                            path:
                              description: Where a pod mounts it.
                              maxLength: 200
                              pattern: ^(/\.?[-_~A-Za-z0-9][-._~A-Za-z0-9]*)+/?$
                              type: string
                              default: /data
                          type: object
                          description: Gives each service a folder that follows it.
                      type: object
                      description: What the host runs for each service of this class.
                      x-kubernetes-validations:
                      - rule: has(self.template) != has(self.command)
                        message: give exactly one of template and command
                      - rule: '!has(self.warm) || self.warm == 0 || has(self.assignPath)'
                        message: warm needs assignPath
                    priority:
                      description: A higher class waits less for room, and is shed later under overload. It never evicts.
                      maximum: 1000000000
                      minimum: -1000000000
                      type: integer
                      default: 0
                    trades:
                      type: boolean
                      description: Whether a service may be moved just to save cost. By default, unless it has state.
                    closed:
                      type: boolean
                      description: Take no new users. Another site may then lack it, while it is added or removed.
                  required:
                  - name
                  type: object
                  x-kubernetes-validations:
                  - rule: has(self.cpu) != has(self.sla)
                    message: give exactly one of cpu and sla
                  - rule: has(self.cost) != has(self.sla)
                    message: give exactly one of cost and sla
                  - rule: '!has(self.cpu) || !has(self.cost) || size(self.cpu) == size(self.cost)'
                    message: 'cpu and cost must have the same length: one entry a level'
                maxItems: 64
                minItems: 1
                type: array
                default:
                - name: rt
                  cpu:
                  - 17
                  - 17
                  - 19
                  cost:
                  - 544.0
                  - 278.0
                  - 164.0
                  priority: 0
                - name: non-rt
                  cpu:
                  - 17
                  - 17
                  - 17
                  - 17
                  - 17
                  - 17
                  cost:
                  - 544.0
                  - 278.0
                  - 148.0
                  - 86.0
                  - 58.0
                  - 47.0
                  priority: 0
                x-kubernetes-list-type: map
                x-kubernetes-list-map-keys:
                - name
              migrationCost:
                description: The cost of moving one service once.
                maximum: 1000000000000.0
                minimum: 0
                type: number
                default: 600
              cpuUnit:
                description: What a workload's pod requests for each unit of CPU.
                pattern: ^[0-9]{1,9}(\.[0-9]{1,3})?m?$
                type: string
                default: 10m
              linkDelay:
                description: The simulator's propagation delay on each link.
                maxLength: 64
                pattern: ^(0|(([0-9]{1,9}(?:\.[0-9]{0,9})?|\.[0-9]{1,9})(ns|us|µs|μs|ms|s|m|h))+)$
                default: 22us
                x-kubernetes-int-or-string: true
                x-kubernetes-validations:
                - rule: type(self) == string || self == 0
                  message: 'a duration needs a unit: for 30 seconds, write 30s'
              linkMbps:
                description: The simulator's link rate, in Mbit/s.
                maximum: 1000000000.0
                minimum: 0.001
                type: number
                default: 10
              protocol:
                properties:
                  algorithm:
                    description: dasdec-paper is the protocol as published.
                    enum:
                    - dasdec
                    - dasdec-paper
                    type: string
                    default: dasdec
                  sfsDelay:
                    description: Requests gather for (level + 1) times this.
                    maxLength: 64
                    pattern: ^(0|(([0-9]{1,9}(?:\.[0-9]{0,9})?|\.[0-9]{1,9})(ns|us|µs|μs|ms|s|m|h))+)$
                    default: 100us
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - rule: type(self) == string || self == 0
                      message: 'a duration needs a unit: for 30 seconds, write 30s'
                  pushDownDelay:
                    description: A push-down starts after (level + 1) times this.
                    maxLength: 64
                    pattern: ^(0|(([0-9]{1,9}(?:\.[0-9]{0,9})?|\.[0-9]{1,9})(ns|us|µs|μs|ms|s|m|h))+)$
                    default: 400us
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - rule: type(self) == string || self == 0
                      message: 'a duration needs a unit: for 30 seconds, write 30s'
                  feasibilityPeriod:
                    description: How long dasdec-paper's F-mode lasts.
                    maxLength: 64
                    pattern: ^(0|(([0-9]{1,9}(?:\.[0-9]{0,9})?|\.[0-9]{1,9})(ns|us|µs|μs|ms|s|m|h))+)$
                    default: 10s
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - rule: type(self) == string || self == 0
                      message: 'a duration needs a unit: for 30 seconds, write 30s'
                  requestTimeout:
                    description: How long to wait for an answer that may be lost.
                    maxLength: 64
                    pattern: ^(0|(([0-9]{1,9}(?:\.[0-9]{0,9})?|\.[0-9]{1,9})(ns|us|µs|μs|ms|s|m|h))+)$
                    default: 10s
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - rule: type(self) == string || self == 0
                      message: 'a duration needs a unit: for 30 seconds, write 30s'
                  handoverTimeout:
                    description: How long a new PoA waits for the old one.
                    maxLength: 64
                    pattern: ^(0|(([0-9]{1,9}(?:\.[0-9]{0,9})?|\.[0-9]{1,9})(ns|us|µs|μs|ms|s|m|h))+)$
                    default: 2s
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - rule: type(self) == string || self == 0
                      message: 'a duration needs a unit: for 30 seconds, write 30s'
                  hostGrace:
                    description: A host cut off for this long has its services replaced.
                    maxLength: 64
                    pattern: ^(0|(([0-9]{1,9}(?:\.[0-9]{0,9})?|\.[0-9]{1,9})(ns|us|µs|μs|ms|s|m|h))+)$
                    default: 30s
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - rule: type(self) == string || self == 0
                      message: 'a duration needs a unit: for 30 seconds, write 30s'
                  lease:
                    description: Free a service whose user is silent for this long. 0s is never, or 10m at a gateway.
                    maxLength: 64
                    pattern: ^(0|(([0-9]{1,9}(?:\.[0-9]{0,9})?|\.[0-9]{1,9})(ns|us|µs|μs|ms|s|m|h))+)$
                    default: 0s
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - rule: type(self) == string || self == 0
                      message: 'a duration needs a unit: for 30 seconds, write 30s'
                  tradeDelay:
                    description: How long changes settle before prices and trades follow.
                    maxLength: 64
                    pattern: ^(0|(([0-9]{1,9}(?:\.[0-9]{0,9})?|\.[0-9]{1,9})(ns|us|µs|μs|ms|s|m|h))+)$
                    default: 10ms
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - rule: type(self) == string || self == 0
                      message: 'a duration needs a unit: for 30 seconds, write 30s'
                  tradeHorizon:
                    description: An optional move must repay its cost within (level + 1) times this. 0s makes none.
                    maxLength: 64
                    pattern: ^(0|(([0-9]{1,9}(?:\.[0-9]{0,9})?|\.[0-9]{1,9})(ns|us|µs|μs|ms|s|m|h))+)$
                    default: 4s
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - rule: type(self) == string || self == 0
                      message: 'a duration needs a unit: for 30 seconds, write 30s'
                  overlap:
                    description: How long a new instance has to become ready.
                    maxLength: 64
                    pattern: ^(0|(([0-9]{1,9}(?:\.[0-9]{0,9})?|\.[0-9]{1,9})(ns|us|µs|μs|ms|s|m|h))+)$
                    default: 60s
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - rule: type(self) == string || self == 0
                      message: 'a duration needs a unit: for 30 seconds, write 30s'
                type: object
                description: The protocol's variant and timers.
                default: {}
              gateway:
                properties:
                  auth:
                    description: none takes the id from the header Dasdec-Service, and jwt from a bearer token's subject.
                    enum:
                    - none
                    - jwt
                    type: string
                  key:
                    maxLength: 65536
                    type: string
                    description: 'For jwt: the public key in PEM, or several while keys change.'
                  issuer:
                    maxLength: 1024
                    minLength: 1
                    type: string
                    description: 'For jwt: the iss to require.'
                  audience:
                    maxLength: 1024
                    minLength: 1
                    type: string
                    description: 'For jwt: the aud to require.'
                  newIdsPerSecond:
                    description: How many arrivals and handovers each gateway takes.
                    maximum: 100000
                    minimum: 1
                    type: integer
                    default: 100
                  holdTimeout:
                    description: How long a request may wait for its instance.
                    maxLength: 64
                    pattern: ^(0|(([0-9]{1,9}(?:\.[0-9]{0,9})?|\.[0-9]{1,9})(ns|us|µs|μs|ms|s|m|h))+)$
                    default: 30s
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - rule: type(self) == string || self == 0
                      message: 'a duration needs a unit: for 30 seconds, write 30s'
                  trustedProxies:
                    items:
                      maxLength: 64
                      type: string
                    maxItems: 256
                    type: array
                    description: The networks whose X-Forwarded-For or PROXY header is believed.
                required:
                - auth
                type: object
                description: Gives each PoA an HTTP port that follows its users.
                x-kubernetes-validations:
                - rule: (self.auth == 'jwt') == has(self.key)
                  message: 'auth: jwt needs key, and auth: none takes none'
              archive:
                properties:
                  bucket:
                    description: An S3 bucket, which must exist.
                    pattern: ^[a-z0-9][-.a-z0-9]{1,61}[a-z0-9]$
                    type: string
                  prefix:
                    maxLength: 200
                    pattern: ^/?[-_A-Za-z0-9][-._A-Za-z0-9]*(/[-_A-Za-z0-9][-._A-Za-z0-9]*)*/?$
                    type: string
                    description: Where in it. The topology's name is added.
                  endpoint:
                    maxLength: 260
                    pattern: ^https?://([A-Za-z0-9._-]+|\[[0-9A-Fa-f:.]+\])(:([1-9][0-9]{0,3}|[1-5][0-9]{4}|6[0-4][0-9]{3}|65[0-4][0-9]{2}|655[0-2][0-9]|6553[0-5]))?/?$
                    type: string
                    description: The server's URL, unless it is Amazon's.
                  region:
                    pattern: ^[-A-Za-z0-9]{1,63}$
                    type: string
                    description: The bucket's region.
                  secretName:
                    pattern: ^[a-z0-9]([-.a-z0-9]{0,251}[a-z0-9])?$
                    type: string
                    description: 'For the operator: a Secret with AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY.'
                required:
                - bucket
                type: object
                description: A bucket for folders' checkpoints, in place of a directory at the root.
              site:
                maxLength: 63
                pattern: ^[a-z0-9]([-a-z0-9]{0,61}[a-z0-9])?$
                type: string
                description: Marks this as one site's document, which only names the datacenters of other sites.
              allowPlaintextBetweenSites:
                type: boolean
                description: Lets links between sites go without TLS, so that anybody may read or forge them.
              trust:
                additionalProperties:
                  properties:
                    authority:
                      maxLength: 16384
                      type: string
                      description: That site's status.authority, in PEM.
                    revoked:
                      description: End the links with that site, and refuse it.
                      type: boolean
                      default: false
                    admin:
                      description: Let that site, above this one, read capacities and drain.
                      type: boolean
                      default: false
                  type: object
                maxProperties: 256
                type: object
                description: 'For the operator: the sites that this one enrols, by name.'
            type: object
            x-kubernetes-validations:
            - rule: has(self.fatTree) != has(self.datacenters)
              message: give exactly one of fatTree and datacenters
          status:
            type: object
            description: What the operator last saw.
            default:
              observedGeneration: -1
            properties:
              observedGeneration:
                type: integer
                format: int64
                description: The generation described here.
              conditions:
                type: array
                description: Ready, Accepted, Drained, the doctor's checks, and others that the manual lists.
                items:
                  type: object
                  required:
                  - type
                  - status
                  - reason
                  - message
                  - lastTransitionTime
                  properties:
                    type:
                      type: string
                    status:
                      type: string
                      enum:
                      - 'True'
                      - 'False'
                      - Unknown
                    reason:
                      type: string
                    message:
                      type: string
                    observedGeneration:
                      type: integer
                      format: int64
                    lastTransitionTime:
                      type: string
                      format: date-time
                x-kubernetes-list-type: map
                x-kubernetes-list-map-keys:
                - type
              datacenters:
                type: integer
                description: How many datacenters should be running here.
              readyDatacenters:
                type: integer
                description: How many are ready, with their latest configuration.
              rootService:
                type: string
                description: The Service of the root, or of this site's top datacenter.
              authority:
                type: string
                description: This site's public certificate, for other sites to enrol.
              running:
                type: object
                description: The operator's record of the tree that runs.
                x-kubernetes-preserve-unknown-fields: true
        x-kubernetes-validations:
        - rule: self.metadata.name.matches('^[a-z0-9]([-a-z0-9]{0,61}[a-z0-9])?$')
          message: the name must be up to 63 lower-case letters, digits and inner hyphens
