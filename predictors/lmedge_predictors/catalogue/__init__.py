"""What is known of public models before any label, and which of them a tag is."""
