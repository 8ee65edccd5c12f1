"""What is known of the nodes. Only `Cluster.apply` changes it."""
