about: A gaming PC, a Mac mini, a mini PC and two Raspberry Pi 5s
rates: [0.1, 0.3, 0.42]
requests: 1000
memory: unlimited
tags:
  gemma2:2b: {file_gb: 1.63}
  phi3.5:3.8b: {file_gb: 2.2}
  llama3.1:8b: {file_gb: 4.92}
  gemma2:9b: {file_gb: 5.44}
nodes:
  - {name: rtx-3060, device: rtx-3060, tags: [gemma2:2b, phi3.5:3.8b, llama3.1:8b, gemma2:9b]}
  - {name: m4, device: m4, tags: [gemma2:2b, phi3.5:3.8b, llama3.1:8b, gemma2:9b]}
  - {name: n150, device: n150, tags: [gemma2:2b, phi3.5:3.8b, llama3.1:8b]}
  - {name: pi-5, device: pi-5, count: 2, tags: [gemma2:2b, phi3.5:3.8b]}
