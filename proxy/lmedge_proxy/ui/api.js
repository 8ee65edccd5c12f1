// Talks to the server. Paths are relative to the page, so that it works under a prefix.

const KEY = "lmedge-admin-key";
const PATIENCE_MS = 8000;
let firstKeyKept = Promise.resolve();

export class Refusal extends Error {
  constructor(status, error) {
    super(error?.message ?? `The server answered ${status}.`);
    this.status = status;
    this.code = error?.code;
  }
}

const keptKey = () => sessionStorage.getItem(KEY);
export const hasKey = () => keptKey() !== null;
export const keepKey = (key) => sessionStorage.setItem(KEY, key);
export const forgetKey = () => sessionStorage.removeItem(KEY);
export const inWords = (error) => (error instanceof Refusal ? error.message : "The server cannot be reached.");

async function send(path, body, signal, method = body ? "POST" : "GET") {
  const headers = body ? { "content-type": "application/json" } : {};
  // A header holds bytes, and the server compares a key's UTF-8.
  if (hasKey()) headers["x-api-key"] = String.fromCharCode(...new TextEncoder().encode(keptKey()));
  const options = { method, body: JSON.stringify(body), headers, signal, cache: "no-store" };
  const reply = await fetch(`../${path}`, options);
  if (!reply.ok) throw new Refusal(reply.status, (await reply.json().catch(() => null))?.error);
  return reply;
}

/** A refusal says nothing of a key that the request did not carry, so the request is sent again with the new key. */
async function call(...request) {
  const sentKey = keptKey();
  try {
    return await send(...request);
  } catch (error) {
    if (error.status !== 401) throw error;
    // The server asks for the first key from the moment it has made it, which is before the page has it.
    await firstKeyKept;
    if (!hasKey() || keptKey() === sentKey) throw error;
    return call(...request);
  }
}

/** `signIn` is given for the first key, which the page itself needs. There is no time limit: a key is shown only once. */
export function issueKey(wanted, signIn) {
  const issued = send("lmedge/v1/keys", wanted).then((reply) => reply.json());
  if (signIn) firstKeyKept = issued.then(({ key }) => signIn(key), () => {});
  return issued;
}

export const ask = async (route, body, method) =>
  (await call(`lmedge/v1/${route}`, body, AbortSignal.timeout(PATIENCE_MS), method)).json();

/** For a route that may take minutes. */
export const askPatiently = async (route) => (await call(`lmedge/v1/${route}`)).json();

/** A plain link would not carry the key, so the file is fetched and then saved. */
export async function download(route, fileName) {
  const link = document.createElement("a");
  link.href = URL.createObjectURL(await (await call(`lmedge/v1/${route}`)).blob());
  link.download = fileName;
  link.click();
  URL.revokeObjectURL(link.href);
}

async function* linesOf(reply) {
  const reader = reply.body.pipeThrough(new TextDecoderStream()).getReader();
  let unfinished = "";
  for (let read = await reader.read(); !read.done; read = await reader.read()) {
    const lines = (unfinished + read.value).split("\n");
    unfinished = lines.pop();
    yield* lines;
  }
}

/** Yields the chunks of a streamed chat. */
export async function* chat(body, signal) {
  const reply = await call("v1/chat/completions", { ...body, stream: true }, signal);
  for await (const line of linesOf(reply)) {
    if (line === "data: [DONE]") return;
    if (!line.startsWith("data: ")) continue;
    const chunk = JSON.parse(line.slice(6));
    if (chunk.error) throw new Refusal(reply.status, chunk.error);
    yield chunk;
  }
  throw new Refusal(reply.status, { message: "The answer was cut off." });
}

/** Yields the progress of a pull. */
export async function* pull(body, signal) {
  const reply = await call("lmedge/v1/pull", body, signal);
  for await (const line of linesOf(reply)) {
    const progress = JSON.parse(line);
    yield progress;
    if (progress.done) return;
  }
  throw new Refusal(reply.status, { message: "The pull was cut off." });
}
