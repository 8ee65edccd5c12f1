about: The paper's 12 VMs, 6 Jetson Nanos and 37 Raspberry Pis, with four tags that have public outcomes
rates: [0.12, 0.3]
requests: 1000
memory: unlimited
tags:
  gemma2:2b: {file_gb: 1.63}
  phi3.5:3.8b: {file_gb: 2.2}
  llama3.1:8b: {file_gb: 4.92}
  gemma2:9b: {file_gb: 5.44}
nodes:
  - {name: vm-large, device: vm-large, count: 2, tags: &all [gemma2:2b, phi3.5:3.8b, llama3.1:8b, gemma2:9b]}
  - {name: vm-medium, device: vm-medium, count: 6, tags: *all}
  - {name: vm-small, device: vm-small, count: 4, tags: *all}
  - {name: nano, device: jetson-nano, count: 6, tags: [gemma2:2b]}
  - {name: pi-4, device: pi-4, count: 37, tags: [gemma2:2b]}
