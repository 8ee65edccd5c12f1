"""Which candidates a ticket may use, and what each would cost."""
