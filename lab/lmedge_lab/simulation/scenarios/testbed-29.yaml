about: The paper's testbed with its 29 configurations, its arrival rates, a slot for each core, and LTE links
rates: [0.4, 0.8, 1]
requests: 1000
warm_up: 2
nodes:
  - name: vm-large
    device: vm-large
    count: 2
    slots: 8
    cores: 8
    lte: true
    tags: &on-vms [
      gemma3:1b-q3_K_S, gemma3:1b-q3_K_M, gemma3:1b-q4_K_S, gemma3:1b-q4_K_M, llama3.2:3b-q2_K,
      llama3.2:3b-q3_K_S, llama3.2:3b-q3_K_M, llama3.2:3b-q4_K_S, llama3.2:3b-q4_K_M, llama3.2:3b-q4_0,
      qwen3:0.6b-q4_K_S, qwen3:0.6b-q4_K_M, qwen3:0.6b-q8_0, qwen3:0.6b-bf16, gemma2:2b-q4_0, gemma3:12b,
      llama3.1:8b-q8_0, llama3.1:8b-fp16, llama3.2:1b-q4_K_M, llama3.2:1b-q8_0, qwen3:1.7b, mistral:7b-q8_0
    ]
  - {name: vm-medium, device: vm-medium, count: 6, slots: 4, cores: 4, lte: true, tags: *on-vms}
  - {name: vm-small, device: vm-small, count: 4, slots: 2, cores: 2, lte: true, tags: *on-vms}
  - name: nano
    device: jetson-nano
    count: 6
    slots: 4
    cores: 4
    lte: true
    tags: [
      gemma3:1b-q3_K_S, gemma3:1b-q3_K_M, gemma3:1b-q4_K_S, gemma3:1b-q4_K_M, llama3.2:1b-q8_0,
      tinyllama:1.1b-q2_K, tinyllama:1.1b-q3_K_S, tinyllama:1.1b-q3_K_M, tinyllama:1.1b-q4_K_S,
      tinyllama:1.1b-q4_K_M, tinyllama:1.1b-q4_0, tinyllama:1.1b-q8_0
    ]
  - name: pi-4
    device: pi-4
    count: 37
    slots: 4
    cores: 4
    lte: true
    tags: [
      tinyllama:1.1b-q2_K, tinyllama:1.1b-q3_K_S, tinyllama:1.1b-q3_K_M, tinyllama:1.1b-q4_K_S,
      tinyllama:1.1b-q4_K_M, tinyllama:1.1b-q4_0, tinyllama:1.1b-q8_0
    ]
