"""Labels as evidence: what they say of one tag against another, and how far that moves each rating."""
