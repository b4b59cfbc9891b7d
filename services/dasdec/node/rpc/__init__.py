"""What every gRPC service of a datacenter stands on: servers, channels, handlers and errors."""
