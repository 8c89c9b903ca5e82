import type { Consumer, ConsumerMessages, JsMsg } from "@nats-io/jetstream";
import { decode, type Message } from "./message.js";
import type { Stream } from "./stream.js";
import { Bell } from "./waits.js";

/** No more are asked for while this many messages are unread, which bounds the memory that a backlog takes. */
const MOST_UNREAD = 32;
/** How many are asked for at once. A server drops a connection for which it holds 64 MB, of all streams. */
const FETCH = { small: 32, large: 8, largeBytes: 64 * 1024, expires: 5000 };
/** What is taken together is committed together. A small commit is copied from the WAL beside the next. */
const TAKE_BYTES = 1024 * 1024;

/** A stream's messages from one sequence on. It skips a sequence only where the stream lacks it. */
export class Tail {
  /** When the last message came. */
  heardAt = -Infinity;
  readonly #bell = new Bell();
  #consumer: Consumer | undefined;
  #fetch: ConsumerMessages | undefined;
  #fetching = false;
  #count = FETCH.large;
  /** How many messages have come from the consumer. */
  #delivered = 0;
  #received: JsMsg[] = [];
  /** How many messages the server had left after the last that it sent. */
  #unsent = 0;

  constructor(
    private readonly stream: Stream,
    private next: number,
    private readonly signal: AbortSignal,
  ) {
    signal.addEventListener("abort", this.#bell.ring);
  }

  /** How many messages are known to follow those that were taken. */
  get pending(): number {
    return this.#received.length + this.#unsent;
  }

  /** The first of the messages that have come, after waiting up to `patience` for one. */
  async take(patience: number): Promise<Message[]> {
    if (!this.#consumer && !this.#received.length) {
      this.#consumer = await this.stream.consumer(this.next, this.signal);
      this.#delivered = 0;
    }
    this.#refill();
    if (!this.#received.length && !this.signal.aborted) await this.#bell.wait(patience);
    this.signal.throwIfAborted();
    const taken = this.#received.splice(0, countToTake(this.#received));
    this.#refill();
    return taken.map(({ seq, data }) => decode(seq, data));
  }

  /** A consumer is silent while the server that hosts it is down, so the next `take` makes another. */
  reset(): void {
    this.#fetch?.stop();
    this.#consumer?.delete().catch(() => {});
    this.#consumer = this.#fetch = undefined;
    this.#fetching = false;
  }

  close(): void {
    this.signal.removeEventListener("abort", this.#bell.ring);
    this.reset();
  }

  #refill(): void {
    const consumer = this.#consumer;
    if (!consumer || this.#fetching || this.#received.length >= MOST_UNREAD) return;
    this.#fetching = true;
    this.#receive(consumer).then(
      () => {
        if (consumer !== this.#consumer) return;
        this.#fetching = false;
        this.#refill();
      },
      // The caller's next `take` makes a new consumer, and hears of whatever is wrong.
      () => consumer === this.#consumer && this.reset(),
    );
  }

  async #receive(consumer: Consumer): Promise<void> {
    const fetch = await consumer.fetch({ max_messages: this.#count, expires: FETCH.expires });
    if (consumer !== this.#consumer) return fetch.stop();
    this.#fetch = fetch;
    let largest = 0;
    for await (const message of fetch) {
      if (consumer !== this.#consumer) return;
      largest = Math.max(largest, message.data.length);
      this.#count = largest > FETCH.largeBytes ? FETCH.large : FETCH.small;
      this.#accept(message);
      this.#bell.ring();
    }
  }

  #accept(message: JsMsg): void {
    const { pending, deliverySequence } = message.info;
    // A message may have been lost on the way, so only a new consumer is believed about a gap.
    if (
      deliverySequence !== ++this.#delivered ||
      (message.seq > this.next && this.#delivered > 1)
    ) {
      this.reset();
      return;
    }
    // A consumer begins no later than where its server's copy ends, and that copy may be behind.
    if (message.seq < this.next) return;
    this.next = message.seq + 1;
    this.#unsent = pending;
    this.heardAt = performance.now();
    this.#received.push(message);
  }
}

function countToTake(messages: readonly JsMsg[]): number {
  let [count, bytes] = [0, 0];
  for (const { data } of messages) {
    if (bytes >= TAKE_BYTES) break;
    count++;
    bytes += data.length;
  }
  return count;
}
