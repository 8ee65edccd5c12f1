about: Nodes that go off, and one whose memory the router does not know to be short
rates: [0.3]
requests: 60
warm_up: 1
memory: unknown
tags:
  gemma2:2b: {file_gb: 1.63}
  llama3.1:8b: {file_gb: 4.92}
nodes:
  - {name: gpu, device: rtx-3060, tags: [gemma2:2b, llama3.1:8b], off: [{from_s: 30, to_s: 33, every_s: 40}]}
  - {name: m4, device: m4, tags: [gemma2:2b, llama3.1:8b]}
  - {name: small, device: rtx-3060, memory_gb: 3, tags: [gemma2:2b, llama3.1:8b]}
