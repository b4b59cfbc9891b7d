"""Who holds each service's folder. A driver moves the bytes, and these parts say when.

A folder has one *holder*, and only that may open it. Its life is a row of *epochs*: the number rises whenever it is
opened or changes hands, so no two instances ever write in one epoch, and a folder at rest in an epoch never changes.

1. A host that needs the folder sends `Want` to a former holder, and each passes it to the next (`holder`).
2. It copies the folder while the old instance serves. Then it has that stopped, and copies the difference (`taker`).
3. Only when it has stored a whole copy does it send `Take`. The holder stores that it has given the folder up, and
   sends `Grant`. So a holder always has the data, and a transfer that fails leaves the folder where it was.
4. A grant is taken only by a whole copy of the epoch before. So any later word that names the holder may stand in for
   a `Grant` that was lost, and a host that has lost its disk can never take one twice (`replicas`).
5. Every copy is reported to the root's registry, and kept until the archive has it or something newer. A folder that
   nobody wants is given to the registry, and so sleeps (`saving`).
6. A service with no instance to follow asks the registry. If the holder has been silent for `hostGrace`, the registry
   begins a new *lineage* from the last checkpoint, marked as restored. The highest lineage wins, and what comes back of
   an older one is kept aside in the archive (`registry`).

Nothing here repeats a `Want` by itself. The PoA does (`attachment.switchover`), so a host that has lost touch with its
user can never have a folder restored from under that user.
"""
