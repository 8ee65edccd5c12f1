"""The real server under faults, a burst and kill -9, with checks of what it promises."""
