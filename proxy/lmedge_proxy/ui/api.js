// Talks to the server. Paths are relative to the page, so that it works under a prefix.

const KEY = "lmedge-admin-key";
const PATIENCE_MS = 8000;

export class Refusal extends Error {
  constructor(status, error) {
    super(error?.message ?? `The server answered ${status}.`);
    this.status = status;
    this.code = error?.code;
  }
}

export const hasKey = () => sessionStorage.getItem(KEY) !== null;
export const keepKey = (key) => sessionStorage.setItem(KEY, key);
export const forgetKey = () => sessionStorage.removeItem(KEY);
export const inWords = (error) => (error instanceof Refusal ? error.message : "The server cannot be reached.");

async function call(path, body, signal) {
  const headers = body ? { "content-type": "application/json" } : {};
  // A header holds bytes, and the server compares a key's UTF-8.
  if (hasKey()) headers["x-api-key"] = String.fromCharCode(...new TextEncoder().encode(sessionStorage.getItem(KEY)));
  const options = { method: body ? "POST" : "GET", body: JSON.stringify(body), headers, signal, cache: "no-store" };
  const reply = await fetch(`../${path}`, options);
  if (!reply.ok) throw new Refusal(reply.status, (await reply.json().catch(() => null))?.error);
  return reply;
}

export const ask = async (route, body) =>
  (await call(`lmedge/v1/${route}`, body, AbortSignal.timeout(PATIENCE_MS))).json();

/** Yields the chunks of a streamed chat. */
export async function* chat(body, signal) {
  const reply = await call("v1/chat/completions", { ...body, stream: true }, signal);
  const reader = reply.body.pipeThrough(new TextDecoderStream()).getReader();
  let unfinished = "";
  for (let read = await reader.read(); !read.done; read = await reader.read()) {
    const lines = (unfinished + read.value).split("\n");
    unfinished = lines.pop();
    for (const data of lines.filter((line) => line.startsWith("data: ")).map((line) => line.slice(6))) {
      if (data === "[DONE]") return;
      const chunk = JSON.parse(data);
      if (chunk.error) throw new Refusal(reply.status, chunk.error);
      yield chunk;
    }
  }
  throw new Refusal(reply.status, { message: "The answer was cut off." });
}
