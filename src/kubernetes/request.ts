import { type ClientRequest, request as http, type IncomingMessage } from "node:http";
import { Agent, request as https, type RequestOptions } from "node:https";
import type { Readable } from "node:stream";
import { setImmediate as nextTurn } from "node:timers/promises";
import { createGunzip } from "node:zlib";
import { ModelwatchError } from "../errors.js";
import { failureOf, Refusal, Silence } from "./failure.js";
import type { KubeConfig } from "./types.js";

export interface Connection {
  readonly config: KubeConfig;
  readonly timeout: number;
  readonly signal: AbortSignal;
}

export type Query = Readonly<Record<string, string | number | boolean | undefined>>;

/** The socket waits while this much is unread. It also bounds the work of one turn. */
const MOST_BUFFERED = 256 * 1024;
const LONGEST_REFUSAL = 64 * 1024;

export function serverOf(config: KubeConfig): string {
  const server = config.getCurrentCluster()?.server;
  if (server) return server.replace(/\/+$/, "");
  throw new ModelwatchError("the kubeconfig has no current cluster. Load one, or set its context");
}

/** Runs `use` on the answer to a GET, where that is a success. No socket or timer outlasts it. */
export async function get<T>(
  connection: Connection,
  path: string,
  query: Query,
  use: (answer: Answer) => Promise<T>,
): Promise<T> {
  const url = new URL(serverOf(connection.config) + path);
  for (const [name, value] of Object.entries(query)) {
    if (value !== undefined && value !== "") url.searchParams.set(name, String(value));
  }
  const answer = new Answer(connection);
  try {
    await answer.open(url);
    return await use(answer);
  } finally {
    answer.close();
  }
}

export async function getJson(connection: Connection, path: string): Promise<unknown> {
  const text = await get(connection, path, {}, (answer) => answer.text(Infinity));
  const json = parseOrKeep(text);
  if (json !== text) return json;
  throw new ModelwatchError(`the answer for ${path} is not JSON. Check the server's address`);
}

function parseOrKeep(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return text;
  }
}

/** Version 2 of the client keeps its first agent, whose certificates would override renewed ones. */
function hasStaleAgent({ agent, ...fresh }: RequestOptions): boolean {
  // A proxy's agent cannot be done without.
  if (!(agent instanceof Agent) || agent.constructor !== Agent) return false;
  const names = ["ca", "cert"] as const;
  return names.some((it) => fresh[it] && String(fresh[it]) !== String(agent.options[it]));
}

/** One request. Every wait in it ends with `timeout`, and with the signal. */
export class Answer {
  #request: ClientRequest | undefined;
  #response: IncomingMessage | undefined;
  #body: Readable | undefined;
  #chunks: Buffer[] = [];
  #buffered = 0;
  #ended = false;
  #failure: unknown;
  #heardAt = performance.now();
  #wake: (() => void) | undefined;

  constructor(private readonly connection: Connection) {
    connection.signal.addEventListener("abort", this.#notify);
  }

  async open(url: URL): Promise<void> {
    const headers = {
      accept: "application/json",
      "accept-encoding": "gzip",
      "user-agent": "modelwatch",
    };
    const { config, signal, timeout } = this.connection;
    // The timeout is for a proxy's agent, whose own connection cannot be reached from here.
    const options: RequestOptions = { headers, timeout };
    // Credentials may come from a plugin, which can hang like anything else.
    let authorised = false;
    signal.throwIfAborted();
    Promise.resolve(config.applyToHTTPSOptions(options)).then(() => {
      authorised = true;
      this.#notify();
    }, this.#fail);
    await this.#until(() => authorised).catch((cause) => {
      signal.throwIfAborted();
      throw cause instanceof Silence
        ? new ModelwatchError(`the kubeconfig's credentials did not come within ${timeout} ms`)
        : failureOf("the kubeconfig's credentials could not be had", cause);
    });

    if (hasStaleAgent(options)) options.agent = false;
    const send = url.protocol === "http:" ? http : https;
    this.#request = send(url, { agent: false, ...options }, this.#receive)
      .on("error", this.#fail)
      .end();
    await this.#until(() => this.#response !== undefined);
    const { statusCode = 0, headers: answered } = this.#response as IncomingMessage;
    if (statusCode === 200) return;
    const body = await this.text(LONGEST_REFUSAL).catch(() => "");
    throw new Refusal(statusCode, parseOrKeep(body), answered["retry-after"]);
  }

  /** All that has arrived. It is empty where nothing came within `patience`, and `undefined` at the end. */
  async read(patience = Infinity): Promise<Buffer | undefined> {
    await this.#until(() => this.#buffered > 0 || this.#ended, patience);
    // What was sent together may still be on its way through the socket and zlib.
    for (let before = -1; before < this.#buffered && this.#buffered < MOST_BUFFERED; ) {
      before = this.#buffered;
      await nextTurn();
    }
    this.connection.signal.throwIfAborted();
    if (this.#ended && !this.#buffered) return undefined;
    const all = Buffer.concat(this.#chunks.splice(0));
    if (this.#buffered >= MOST_BUFFERED) this.#heardAt = performance.now();
    this.#buffered = 0;
    this.#body?.resume();
    return all;
  }

  async text(most: number): Promise<string> {
    const chunks: Buffer[] = [];
    for (let bytes = 0; bytes < most; ) {
      const chunk = await this.read();
      if (!chunk) break;
      chunks.push(chunk);
      bytes += chunk.length;
    }
    return Buffer.concat(chunks).toString();
  }

  close(): void {
    this.connection.signal.removeEventListener("abort", this.#notify);
    // The agent is left alone, since the KubeConfig may give it to other requests too.
    for (const part of [this.#body, this.#request]) part?.destroy();
  }

  readonly #receive = (response: IncomingMessage): void => {
    this.#response = response.on("error", () => {
      this.#fail(new ModelwatchError("the connection was cut in the middle of an answer"));
    });
    this.#body = response;
    if (response.headers["content-encoding"] === "gzip") {
      this.#body = response.pipe(createGunzip({ chunkSize: 64 * 1024 })).on("error", this.#fail);
    }
    this.#body.on("data", (chunk: Buffer) => {
      this.#chunks.push(chunk);
      this.#buffered += chunk.length;
      if (this.#buffered >= MOST_BUFFERED) this.#body?.pause();
      this.#notify();
    });
    this.#body.on("end", () => {
      this.#ended = true;
      this.#notify();
    });
    this.#notify();
  };

  readonly #fail = (error: unknown): void => {
    this.#failure ??= error;
    this.#notify();
  };

  readonly #notify = (): void => {
    this.#heardAt = performance.now();
    this.#wake?.();
  };

  async #until(ready: () => boolean, patience = Infinity): Promise<void> {
    const { signal, timeout } = this.connection;
    const patientUntil = performance.now() + patience;
    for (let lastLook = false; ; ) {
      signal.throwIfAborted();
      if (ready()) return;
      if (this.#failure) throw this.#failure;
      const silentAt = this.#heardAt + timeout;
      const left = Math.min(silentAt, patientUntil) - performance.now();
      if (left <= 0 && lastLook && patientUntil < silentAt) return;
      if (left <= 0 && lastLook) throw new Silence(timeout);
      // The thread may have been busy, so the socket gets one more turn before the time is up.
      lastLook = left <= 0;
      let timer: NodeJS.Timeout | undefined;
      await new Promise<void>((resolve) => {
        this.#wake = resolve;
        timer = setTimeout(resolve, Math.max(left, 2));
      });
      clearTimeout(timer);
    }
  }
}
