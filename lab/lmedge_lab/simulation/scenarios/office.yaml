extends: home
about: The machines of `home` with their real memory, shared by four people who chat in Open WebUI
rates: [0.1, 0.2]
memory: known
workload: {turns: 3, users: 4, titles: true}
