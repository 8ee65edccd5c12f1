# What is known of each generation of models before any score is read. `fit-catalogue` adds the abilities.
#
#   names          How tags and files spell it, if not as its key does. All the words of one spelling must be there.
#   architectures  The GGUF's general.architecture
#   released       Year and month
#   context        The longest window, in thousands of tokens
#   thinking       optional or always, if it can think
#   base           The generation that it follows or was tuned from, and so resembles
#   tuned          code or reasoning for a specialist, and chat for another team's general fine-tune
#   sizes          Billions of parameters, or [all, active] for a sparse model. Ollama's `latest` comes first.
#
# Where two generations share a spelling and a size, the one that Ollama's library serves today comes first.

llama:
  llama2: {architectures: [llama], released: 2023-07, context: 4, sizes: {7b: 6.74, 13b: 13.02, 70b: 68.98}}
  codellama: {architectures: [llama], released: 2023-08, context: 16, base: llama2, tuned: code, sizes: {7b: 6.74, 13b: 13.02, 34b: 33.74, 70b: 68.98}}
  orca2: {architectures: [llama], released: 2023-11, context: 4, base: llama2, tuned: chat, sizes: {7b: 6.74, 13b: 13.02}}
  tinyllama: {architectures: [llama], released: 2023-12, context: 2, base: llama2, sizes: {1.1b: 1.1}}
  llama3: {architectures: [llama], released: 2024-04, context: 8, base: llama2, sizes: {8b: 8.03, 70b: 70.55}}
  llama3.1: {architectures: [llama], released: 2024-07, context: 128, base: llama3, sizes: {8b: 8.03, 70b: 70.55, 405b: 405.85}}
  hermes3: {names: [hermes3, hermes3 llama3.1], architectures: [llama], released: 2024-08, context: 128, base: llama3.1, tuned: chat, sizes: {8b: 8.03, 70b: 70.55}}
  llama3.2: {architectures: [llama], released: 2024-09, context: 128, base: llama3.1, sizes: {3b: 3.21, 1b: 1.24}}
  llama3.2-vision: {architectures: [mllama], released: 2024-09, context: 128, base: llama3.1, sizes: {11b: [10.67, 8.03], 90b: [88.6, 70.55]}}
  tulu3: {names: [tulu3, llama3.1 tulu3], architectures: [llama], released: 2024-11, context: 128, base: llama3.1, tuned: chat, sizes: {8b: 8.03, 70b: 70.55}}
  llama3.3: {architectures: [llama], released: 2024-12, context: 128, base: llama3.1, sizes: {70b: 70.55}}
  dolphin3: {names: [dolphin3, dolphin3 llama3.1], architectures: [llama], released: 2025-01, context: 128, base: llama3.1, tuned: chat, sizes: {8b: 8.03}}
  llama4: {architectures: [llama4], released: 2025-04, context: 1024, base: llama3.3, sizes: {scout: [108.6, 17], maverick: [401.6, 17]}}

qwen:
  qwen1.5: {names: [qwen1.5, qwen], architectures: [qwen2], released: 2024-02, context: 32, sizes: {4b: 3.95, 0.5b: 0.62, 1.8b: 1.84, 7b: 7.72, 14b: 14.17, 32b: 32.51, 72b: 72.29, 110b: 111.2}}
  qwen2: {architectures: [qwen2], released: 2024-06, context: 32, base: qwen1.5, sizes: {7b: 7.62, 0.5b: 0.49, 1.5b: 1.54, 72b: 72.71}}
  qwen2.5: {architectures: [qwen2, qwen25vl, qwen2vl], released: 2024-09, context: 32, base: qwen2, sizes: {7b: 7.62, 0.5b: 0.49, 1.5b: 1.54, 3b: 3.09, 14b: 14.77, 32b: 32.76, 72b: 72.71}}
  qwen2.5-coder: {architectures: [qwen2], released: 2024-11, context: 32, base: qwen2.5, tuned: code, sizes: {7b: 7.62, 0.5b: 0.49, 1.5b: 1.54, 3b: 3.09, 14b: 14.77, 32b: 32.76}}
  marco-o1: {architectures: [qwen2], released: 2024-11, context: 32, base: qwen2, tuned: chat, sizes: {7b: 7.62}}
  sailor2: {architectures: [qwen2], released: 2024-12, context: 32, base: qwen2.5, tuned: chat, sizes: {8b: 8.55, 20b: 19.16}}
  openthinker: {architectures: [qwen2], released: 2025-02, context: 32, thinking: always, base: qwen2.5, tuned: reasoning, sizes: {7b: 7.62, 32b: 32.76}}
  qwq: {architectures: [qwen2], released: 2025-03, context: 40, thinking: always, base: qwen2.5, sizes: {32b: 32.76}}
  qwen3: {architectures: [qwen3, qwen3moe], released: 2025-04, context: 40, thinking: optional, base: qwen2.5, sizes: {8b: 8.19, 0.6b: 0.75, 1.7b: 2.03, 4b: 4.02, 14b: 14.77, 30b: [30.53, 3.3], 32b: 32.76, 235b: [235.1, 22]}}
  qwen3-2507-instruct: {names: [qwen3 instruct, qwen3 instruct 2507], architectures: [qwen3, qwen3moe], released: 2025-07, context: 256, base: qwen3, sizes: {4b: 4.02, 30b: [30.53, 3.3], 235b: [235.1, 22]}}
  qwen3-2507-thinking: {names: [qwen3 thinking, qwen3 thinking 2507], architectures: [qwen3, qwen3moe], released: 2025-07, context: 256, thinking: always, base: qwen3, sizes: {4b: 4.02, 30b: [30.53, 3.3], 235b: [235.1, 22]}}
  qwen3-coder: {names: [qwen3 coder, qwen3 coder instruct], architectures: [qwen3moe], released: 2025-07, context: 256, base: qwen3-2507-instruct, tuned: code, sizes: {30b: [30.53, 3.3], 480b: [480.2, 35]}}
  qwen3-next: {names: [qwen3 next, qwen3 next instruct, qwen3 next thinking], architectures: [qwen3next], released: 2025-09, context: 256, thinking: optional, base: qwen3-2507-instruct, sizes: {80b: [79.7, 3.9]}}
  qwen3-vl: {names: [qwen3 vl, qwen3 vl instruct, qwen3 vl thinking], architectures: [qwen3vl, qwen3vlmoe], released: 2025-10, context: 256, thinking: optional, base: qwen3-2507-instruct, sizes: {8b: 8.77, 2b: 2.13, 4b: 4.44, 30b: [31.07, 3.3], 32b: 33.36, 235b: [235.7, 22]}}
  qwen3-coder-next: {architectures: [qwen3next], released: 2026-02, context: 256, base: qwen3-coder, tuned: code, sizes: {80b: [79.7, 3.9]}}
  qwen3.5: {architectures: [qwen35, qwen35moe], released: 2026-02, context: 256, thinking: optional, base: qwen3, sizes: {9b: 9.65, 0.8b: 0.87, 2b: 2.27, 4b: 4.66, 27b: 27.78, 35b: [35.95, 3.3], 122b: [125.1, 10]}}
  qwen3.6: {architectures: [qwen35, qwen35moe], released: 2026-04, context: 256, thinking: optional, base: qwen3.5, sizes: {35b: [35.95, 3.3], 27b: 27.78}}
  qwen3.8: {architectures: [qwen35], released: 2026-08, context: 256, thinking: optional, base: qwen3.6, sizes: {27b: 27.78}}

deepseek:
  deepseek-llm: {architectures: [llama], released: 2023-11, context: 4, sizes: {7b: 6.91, 67b: 67.43}}
  deepseek-r1-0528: {names: [deepseek r1, deepseek r1 0528 qwen3], architectures: [qwen3], released: 2025-05, context: 128, thinking: always, base: qwen3, tuned: reasoning, sizes: {8b: 8.19}}
  deepseek-r1: {names: [deepseek r1, deepseek r1 qwen], architectures: [qwen2], released: 2025-01, context: 128, thinking: always, base: qwen2.5, tuned: reasoning, sizes: {7b: 7.62, 1.5b: 1.78, 14b: 14.77, 32b: 32.76}}
  deepseek-r1-llama: {names: [deepseek r1, deepseek r1 llama], architectures: [llama], released: 2025-01, context: 128, thinking: always, base: llama3.1, tuned: reasoning, sizes: {8b: 8.03, 70b: 70.55}}

gemma:
  gemma: {names: [gemma, gemma1.1], architectures: [gemma], released: 2024-02, context: 8, sizes: {7b: 8.54, 2b: 2.51}}
  gemma2: {architectures: [gemma2], released: 2024-06, context: 8, base: gemma, sizes: {9b: 9.24, 2b: 2.61, 27b: 27.23}}
  gemma3: {architectures: [gemma3], released: 2025-03, context: 128, base: gemma2, sizes: {4b: 4.3, 270m: 0.27, 1b: 1.0, 12b: 12.19, 27b: 27.43}}
  gemma3n: {architectures: [gemma3n], released: 2025-06, context: 32, base: gemma3, sizes: {e4b: [6.87, 4], e2b: [4.46, 2]}}
  gemma4: {architectures: [gemma4], released: 2026-04, context: 256, thinking: optional, base: gemma3, sizes: {e4b: [8.0, 4.5], e2b: [5.12, 2.3], 12b: 11.95, 26b: [25.81, 3.8], 31b: 31.27}}

phi:
  phi2: {names: [phi2, phi], architectures: [phi2], released: 2023-12, context: 2, sizes: {2.7b: 2.78}}
  phi3: {architectures: [phi3], released: 2024-04, context: 128, base: phi2, sizes: {3.8b: 3.82, 14b: 13.96}}
  phi3.5: {architectures: [phi3], released: 2024-08, context: 128, base: phi3, sizes: {3.8b: 3.82}}
  phi4: {architectures: [phi3], released: 2024-12, context: 16, base: phi3.5, sizes: {14b: 14.66}}
  phi4-mini: {architectures: [phi3], released: 2025-02, context: 128, base: phi3.5, sizes: {3.8b: 3.84}}
  phi4-reasoning: {architectures: [phi3], released: 2025-04, context: 32, thinking: always, base: phi4, tuned: reasoning, sizes: {14b: 14.66}}
  phi4-mini-reasoning: {architectures: [phi3], released: 2025-04, context: 128, thinking: always, base: phi4-mini, tuned: reasoning, sizes: {3.8b: 3.84}}

mistral:
  mistral-v0.3: {names: [mistral, mistral v0.3], architectures: [llama], released: 2024-05, context: 32, base: mistral-v0.2, sizes: {7b: 7.25}}
  mistral-v0.2: {architectures: [llama], released: 2023-12, context: 32, base: mistral-v0.1, sizes: {7b: 7.24}}
  mistral-v0.1: {architectures: [llama], released: 2023-09, context: 32, sizes: {7b: 7.24}}
  mistral-openorca: {architectures: [llama], released: 2023-10, context: 32, base: mistral-v0.1, tuned: chat, sizes: {7b: 7.24}}
  mixtral: {architectures: [llama], released: 2023-12, context: 32, base: mistral-v0.2, sizes: {8x7b: [46.7, 12.9], 8x22b: [140.6, 39]}}
  codestral: {architectures: [llama], released: 2024-05, context: 32, base: mistral-v0.3, tuned: code, sizes: {22b: 22.25}}
  mistral-nemo: {architectures: [llama], released: 2024-07, context: 128, base: mistral-v0.3, sizes: {12b: 12.25}}
  ministral-2410: {names: [ministral, ministral 2410], architectures: [llama], released: 2024-10, context: 32, base: mistral-nemo, sizes: {8b: 8.02, 3b: 3.0}}
  mistral-small3: {names: [mistral small3, mistral small, mistral small 2501], architectures: [llama], released: 2025-01, context: 32, base: mistral-small-2409, sizes: {24b: 23.57}}
  mistral-small-2409: {names: [mistral small, mistral small 2409], architectures: [llama], released: 2024-09, context: 32, base: mistral-nemo, sizes: {22b: 22.25}}
  mistral-small3.1: {architectures: [mistral3, llama], released: 2025-03, context: 128, base: mistral-small3, sizes: {24b: 24.01}}
  devstral: {architectures: [llama], released: 2025-05, context: 128, base: mistral-small3.1, tuned: code, sizes: {24b: 23.57}}
  mistral-small3.2: {architectures: [mistral3, llama], released: 2025-06, context: 128, base: mistral-small3.1, sizes: {24b: 24.01}}
  magistral: {architectures: [llama], released: 2025-06, context: 40, thinking: always, base: mistral-small3.1, tuned: reasoning, sizes: {24b: 23.57}}
  ministral3: {architectures: [mistral3], released: 2025-12, context: 256, base: mistral-small3.2, sizes: {8b: 8.92, 3b: 3.85, 14b: 13.95}}
  devstral-small2: {architectures: [mistral3], released: 2025-12, context: 256, base: devstral, tuned: code, sizes: {24b: 24.01}}

granite:
  granite3: {architectures: [granite], released: 2024-10, context: 4, sizes: {2b: 2.63, 8b: 8.17}}
  granite3-moe: {names: [granite3 moe, granite3.1 moe], architectures: [granitemoe], released: 2024-10, context: 4, base: granite3, sizes: {1b: [1.33, 0.4], 3b: [3.37, 0.8]}}
  granite3.1: {architectures: [granite], released: 2024-12, context: 128, base: granite3, sizes: {8b: 8.17, 2b: 2.53}}
  granite3.2: {architectures: [granite], released: 2025-02, context: 128, base: granite3.1, sizes: {8b: 8.17, 2b: 2.53}}
  granite3.3: {architectures: [granite], released: 2025-04, context: 128, base: granite3.2, sizes: {8b: 8.17, 2b: 2.53}}
  granite4: {architectures: [granite, granitehybrid], released: 2025-10, context: 128, base: granite3.3, sizes: {3b: 3.4, 350m: 0.35, 1b: 1.63}}
  granite4-h: {architectures: [granitehybrid], released: 2025-10, context: 128, base: granite4, sizes: {3b: 3.19, 350m: 0.34, 1b: 1.46, 7b: [6.94, 1], 32b: [32.21, 9]}}
  granite4.1: {architectures: [granite], released: 2026-04, context: 128, base: granite4, sizes: {3b: 3.4, 8b: 8.79, 30b: 28.87}}
  granite4.2: {architectures: [granite], released: 2026-08, context: 128, thinking: optional, base: granite4.1, sizes: {8b: 8.79, 3b: 3.66, 30b: 29.28}}

gpt-oss:
  gpt-oss: {architectures: [gptoss, gpt-oss], released: 2025-08, context: 128, thinking: always, sizes: {20b: [20.9, 3.6], 120b: [116.8, 5.1]}}

glm:
  glm4: {architectures: [chatglm, glm4], released: 2024-06, context: 128, sizes: {9b: 9.4}}
  glm4.7-flash: {architectures: [glm4moelite, deepseek2], released: 2026-01, context: 198, thinking: optional, base: glm4, sizes: {30b: [29.94, 3.6]}}

nemotron:
  nemotron-mini: {architectures: [nemotron], released: 2024-09, context: 4, sizes: {4b: 4.19}}
  nemotron3-nano: {architectures: [nemotron_h_moe, nemotron_h], released: 2025-12, context: 256, thinking: optional, sizes: {30b: [31.58, 3.5], 4b: 3.97}}

olmo:
  olmo2: {architectures: [olmo2], released: 2024-11, context: 4, sizes: {7b: 7.3, 13b: 13.72, 32b: 32.23}}
  olmo3: {names: [olmo3 instruct], architectures: [olmo3, olmo2], released: 2025-11, context: 64, base: olmo2, sizes: {7b: 7.3}}
  olmo3-think: {names: [olmo3, olmo3 think], architectures: [olmo3, olmo2], released: 2025-11, context: 64, thinking: always, base: olmo3, tuned: reasoning, sizes: {7b: 7.3, 32b: 32.23}}
  olmo3.1: {names: [olmo3.1 instruct], architectures: [olmo3, olmo2], released: 2025-12, context: 64, base: olmo3, sizes: {32b: 32.23}}
  olmo3.1-think: {names: [olmo3.1, olmo3.1 think], architectures: [olmo3, olmo2], released: 2025-12, context: 64, thinking: always, base: olmo3-think, tuned: reasoning, sizes: {32b: 32.23}}

smollm:
  smollm2: {architectures: [llama], released: 2024-11, context: 8, sizes: {1.7b: 1.711, 135m: 0.1345, 360m: 0.362}}
  smollm3: {architectures: [smollm3], released: 2025-07, context: 64, thinking: optional, base: smollm2, sizes: {3b: 3.08}}

lfm:
  lfm2: {architectures: [lfm2, lfm2moe], released: 2025-07, context: 32, sizes: {24b: [23.84, 2.3], 350m: 0.354, 700m: 0.742, 1.2b: 1.17, 2.6b: 2.57, 8b: [8.34, 1.5]}}
  lfm2.5-moe: {names: [lfm2.5], architectures: [lfm2moe], released: 2026-05, context: 125, thinking: always, base: lfm2.5-thinking, sizes: {8b: [8.47, 1.5]}}
  lfm2.5: {architectures: [lfm2], released: 2026-01, context: 32, base: lfm2, sizes: {1.2b: 1.17}}
  lfm2.5-thinking: {architectures: [lfm2], released: 2026-01, context: 32, thinking: always, base: lfm2.5, sizes: {1.2b: 1.17}}

cohere:
  command-r: {architectures: [command-r], released: 2024-03, context: 128, sizes: {35b: 34.98}}
  aya23: {names: [aya23, aya], architectures: [command-r], released: 2024-05, context: 8, base: command-r, sizes: {8b: 8.03, 35b: 34.98}}
  aya-expanse: {architectures: [command-r], released: 2024-10, context: 8, base: aya23, sizes: {8b: 8.03, 32b: 32.3}}

falcon:
  falcon3: {architectures: [llama], released: 2024-12, context: 32, sizes: {7b: 7.46, 1b: 1.67, 3b: 3.23, 10b: 10.31}}

yi:
  yi1.5: {names: [yi1.5, yi], architectures: [llama], released: 2024-05, context: 4, base: yi, sizes: {6b: 6.06, 9b: 8.83, 34b: 34.39}}
  yi: {names: [yi1], architectures: [llama], released: 2023-11, context: 4, sizes: {6b: 6.06}}

cogito:
  cogito: {architectures: [llama, qwen2], released: 2025-04, context: 128, tuned: chat, sizes: {8b: 8.03, 3b: 3.61, 14b: 14.77, 32b: 32.76, 70b: 70.55}}

solar:
  nous-hermes2: {architectures: [llama], released: 2024-01, context: 4, tuned: chat, sizes: {11b: 10.73}}
  solar-pro: {architectures: [solar], released: 2024-09, context: 4, sizes: {22b: 22.14}}
