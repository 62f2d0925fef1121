"""OPC UA: subscriptions to the sources, our own server, and write-back."""
