"""Schemas as llama.cpp can turn them into grammars. Ollama, llama-server and LM Studio all rely on it for that."""
