"""Any server with OpenAI's routes. The backends of the servers that tell more about themselves build on this one."""
