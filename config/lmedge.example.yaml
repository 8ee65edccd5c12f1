# Copy to lmedge.yaml and keep what you need: every key is optional. `lmedge check` tests the file.
# docs/reference/settings.md lists all keys.

nodes:
  - localhost                       # an address is enough; the port defaults to 11434
  - url: desktop.local
    name: desktop
    slots: 2                        # generations at once: match OLLAMA_NUM_PARALLEL on that node
    # keep_loaded: ["qwen3:8b"]     # load it again whenever the node is idle
  - url: pi.local
    name: pi
    memory_gb: 8                    # a tag that needs more is never sent here
    bandwidth_mbps: 20
  # - url: gpu.local:8000           # llama-server, llama-swap, vLLM, LM Studio or any OpenAI-compatible server
  #   models: {Qwen/Qwen3-8B: {same_as: "qwen3:8b"}}

routing:
  theta: 0.1                        # give up at most 10% of the best predicted accuracy for speed
  max_wait_s: 300                   # then a waiting request gets 503
  max_context: 32768                # the largest window that LMEdge asks a node to load
  profiles:
    code:                           # adds the model name auto:code
      theta: 0.05
      models: ["*coder*", "llama3.1:8b"]
  # like: {my-finetune: "qwen3:8b"}   # rate a tag as a model that the catalogue knows
  # prefer: {code: [qwen2.5-coder]}   # or avoid: the tags to use, or not to use, for a kind of prompt

aliases:
  "claude-*": auto:best             # by default this, gpt-3.5*, gpt-4* and gpt-5* mean auto

registry:
  store_text: false                 # true keeps prompts and answers in traces
  max_traces: 200000

timeouts:
  first_token_s: 60                 # on top of the predicted load and prefill
  token_gap_s: 60

limits:
  waiting: 5000                     # more requests than this in the queue get 429
  body_mb: 64

cache:
  enabled: false                    # true answers a repeated request at temperature 0 from memory

# To serve other machines, listen on every address and require a key: from here, or from `lmedge keys add`.
# host: 0.0.0.0
# keys:
#   - {name: webui, key: "${WEBUI_KEY}", requests_per_minute: 120}
#   - {name: ops, key: "${OPS_KEY}", admin: true}

# redis: redis://localhost:6379     # keep the epoch buffer in Redis
