"""Who may call, and whom a site believes: identities, certificates, authorities and enrolled sites."""
