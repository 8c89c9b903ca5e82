import { setTimeout as sleep } from "node:timers/promises";
import {
  AckPolicy,
  type Consumer,
  DeliverPolicy,
  DiscardPolicy,
  type JetStreamClient,
  type JetStreamManager,
  jetstream,
  RetentionPolicy,
  StorageType,
  type StreamConfig,
} from "@nats-io/jetstream";
import { ValidationError } from "../errors.js";
import { decode, encode, type Header, type Message, stopping } from "./message.js";
import { abortable } from "./waits.js";

export type NatsConnection = Parameters<typeof jetstream>[0];

/** The messages that a stream has. `last` stays where they have all been purged. */
export interface Extent {
  readonly first: number;
  readonly last: number;
  readonly bytes: number;
  /** False where a message between the two has been deleted. */
  readonly whole: boolean;
  /** A setting by which the server drops old messages. */
  readonly dropsBy?: string;
}

/** One such message in flight is faster than several smaller ones, and only one can be fenced. */
const BODY_BYTES = 256 * 1024;
const HEADER_BYTES = 1024;
const STREAM_NOT_FOUND = 10_059;
const WRONG_SEQUENCE = [10_071, 10_164];
const FULL = /maximum (bytes|messages) exceeded|insufficient resources|resource limits exceeded/;
const IDLE_CONSUMER_NS = 30e9;
/** How long a request may take: a share of the lease, within bounds. */
const REQUEST_MS = { least: 500, most: 5000 };
const DELETION_MS = 1000;

function codeOf(error: unknown): number {
  return Number((error as { code?: unknown } | undefined)?.code);
}

function dropsBy(config: StreamConfig): string | undefined {
  const whenFull = config.discard === DiscardPolicy.Old ? (["max_bytes", "max_msgs"] as const) : [];
  return (["max_age", "max_msgs_per_subject", ...whenFull] as const).find((it) => config[it] > 0);
}

function explainRefusal(cause: Error): Error {
  // The client says this whenever no stream takes the subject.
  if (cause.name === "JetStreamNotEnabled")
    return new Error("it is gone, or its servers are starting or electing a leader.", { cause });
  if (!FULL.test(cause.message)) return cause;
  const remedy = "Raise its limit: it is trimmed only once another snapshot fits.";
  return new Error(`it is full (${cause.message}). ${remedy}`, { cause });
}

/** The calls to JetStream. Each ends with a timeout, or with its signal. */
export class Stream {
  readonly #client: JetStreamClient;
  #manager: JetStreamManager | undefined;
  #subject: string;
  #largest = Infinity;
  #existed = false;

  constructor(
    readonly connection: NatsConnection,
    readonly name: string,
    private readonly copies: number,
    private readonly lease: number,
  ) {
    const timeout = Math.ceil(Math.min(Math.max(lease / 6, REQUEST_MS.least), REQUEST_MS.most));
    this.#client = jetstream(connection, { timeout });
    this.#subject = `modelwatch.${name}`;
  }

  get bodyBytes(): number {
    const largest = Math.min(this.connection.info?.max_payload ?? Infinity, this.#largest);
    return Math.max(1, Math.min(BODY_BYTES, largest - HEADER_BYTES));
  }

  /** Nothing, where there is no such stream. */
  async extent(signal: AbortSignal): Promise<Extent | undefined> {
    const info = await this.#manage(signal, ({ streams }) => streams.info(this.name)).catch(
      (error) => {
        if (codeOf(error) !== STREAM_NOT_FOUND) throw error;
      },
    );
    if (!info) return undefined;
    this.#existed = true;
    // While a cluster elects the stream's leader, any copy answers, however far behind it is.
    if (info.config.num_replicas > 1 && info.cluster && !info.cluster.leader)
      throw new Error("its servers are electing a leader.");
    const { subjects = [], retention, max_msg_size } = info.config;
    if (retention !== RetentionPolicy.Limits || !subjects[0]) {
      throw stopping(
        new ValidationError(
          `The stream ${this.name} needs a subject and the retention "limits". Name another stream.`,
        ),
      );
    }
    this.#subject = subjects[0].replace(/[*>]/g, "modelwatch");
    this.#largest = max_msg_size > 0 ? max_msg_size : Infinity;
    const { first_seq, last_seq: last, messages, bytes } = info.state;
    const first = messages ? first_seq : last + 1;
    return {
      first,
      last,
      bytes,
      whole: messages === last - first + 1,
      dropsBy: dropsBy(info.config),
    };
  }

  /**
   * A server that is still deleting a stream takes the files of a new one of that name too, and then
   * acknowledges messages that nobody can read. So it is given time to finish.
   */
  async create(signal: AbortSignal): Promise<void> {
    if (this.#existed) await sleep(Math.min(this.lease / 4, DELETION_MS), undefined, { signal });
    await this.#manage(signal, ({ streams }) =>
      streams.add({
        name: this.name,
        subjects: [`modelwatch.${this.name}`],
        storage: StorageType.File,
        num_replicas: this.copies,
        // Otherwise a full stream would drop its snapshot.
        discard: DiscardPolicy.New,
      }),
    );
  }

  async read(sequence: number, signal: AbortSignal): Promise<Message | undefined> {
    const stored = await this.#manage(signal, ({ streams }) =>
      streams.getMessage(this.name, { seq: sequence }),
    );
    return stored ? decode(sequence, stored.data) : undefined;
  }

  /** The extent, and the last message where that is still there. */
  async end(signal: AbortSignal): Promise<[Extent | undefined, Message | undefined]> {
    const extent = await this.extent(signal);
    if (!extent || extent.first > extent.last) return [extent, undefined];
    const last = await this.read(extent.last, signal);
    if (last) return [extent, last];
    // It may have been trimmed or purged meanwhile.
    const now = await this.extent(signal);
    if (now?.last !== extent.last || now.first !== extent.first) return this.end(signal);
    if (now.whole) throw new Error("its server cannot read it. If that lasts, delete the stream.");
    return [now, undefined];
  }

  /** Adds a message only if the stream ends at `after`, and says whether it did. */
  async append(
    after: number,
    header: Header,
    body: Buffer | undefined,
    signal: AbortSignal,
  ): Promise<boolean> {
    signal.throwIfAborted();
    const expect = { lastSequence: after, streamName: this.name };
    try {
      await abortable(
        this.#client.publish(this.#subject, encode(header, body), { expect }),
        signal,
      );
      return true;
    } catch (error) {
      if (WRONG_SEQUENCE.includes(codeOf(error))) return false;
      throw explainRefusal(error as Error);
    }
  }

  /** For each consumer, the last sequence that it was sent. */
  async readers(signal: AbortSignal): Promise<number[]> {
    const all = await this.#manage(signal, ({ consumers }) => consumers.list(this.name).next());
    return all.map(({ delivered }) => delivered.stream_seq);
  }

  async purgeBefore(sequence: number, signal: AbortSignal): Promise<void> {
    await this.#manage(signal, ({ streams }) => streams.purge(this.name, { seq: sequence }));
  }

  /** A plain consumer. An ordered one would pass over a gap, or into another stream, without a word. */
  async consumer(from: number, signal: AbortSignal): Promise<Consumer> {
    const info = await this.#manage(signal, ({ consumers }) =>
      consumers.add(this.name, {
        deliver_policy: DeliverPolicy.StartSequence,
        opt_start_seq: from,
        ack_policy: AckPolicy.None,
        inactive_threshold: IDLE_CONSUMER_NS,
        mem_storage: true,
        num_replicas: 1,
      }),
    );
    return this.#client.consumers.getConsumerFromInfo(info);
  }

  async #manage<T>(
    signal: AbortSignal,
    call: (manager: JetStreamManager) => Promise<T>,
  ): Promise<T> {
    signal.throwIfAborted();
    this.#manager ??= await this.#client.jetstreamManager(false);
    return abortable(call(this.#manager), signal);
  }
}
