extends: home
about: The first requests that `home` gets, with nothing loaded and no speed known
rates: [0.1, 0.3]
requests: 60
warm_up: 0
memory: known
