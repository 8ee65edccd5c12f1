"""HTML reports: one file each, with nothing loaded from outside."""
