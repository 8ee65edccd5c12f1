"""The dialect of OpenAI's Responses API. Nothing here does I/O."""
