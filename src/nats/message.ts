// What a stream holds. docs/format.md describes it.
import { isObject } from "../arguments.js";
import { type ModelwatchError, SchemaError, StorageError } from "../errors.js";

const FORMAT = 1;
const NEWLINE = 0x0a;
const TYPES = ["claim", "beat", "changes", "snapshot", "resign"] as const;

/** The newest whole snapshot. */
export interface Base {
  /** The sequence of its first message. */
  readonly sequence: number;
  readonly bytes: number;
  readonly rows: number;
}

export interface Header {
  readonly type: (typeof TYPES)[number];
  readonly history: string;
  /** Names one spell of one leader. Within it, a sequence is never used twice. */
  readonly term: string;
  readonly base?: Base;
  /** In a claim: the term that it continues. Without it, all must start again from a snapshot. */
  readonly after?: string;
  /** Whether the body begins, or ends, a run of transactions or a snapshot. */
  readonly first?: boolean;
  readonly last?: boolean;
  /** At a snapshot's end: it holds something that the changes before it do not lead to. */
  readonly breaks?: boolean;
  /** The history began with no rows and has never had a whole snapshot, so it has nothing to lose. */
  readonly unborn?: boolean;
}

export interface Message extends Header {
  readonly sequence: number;
  readonly body: Buffer;
}

/** A place in a stream. The term tells it from the same sequence in a stream that was lost. */
export type Place = Pick<Message, "sequence" | "term">;

const fatal = new WeakSet<object>();

/** Marks an error that no retry can mend, and that stops the replica. */
export function stopping<E extends ModelwatchError>(error: E): E {
  fatal.add(error);
  return error;
}

export function isFatal(error: unknown): boolean {
  return error instanceof SchemaError || fatal.has(error as object);
}

export function malformed(what: string, cause?: unknown): StorageError {
  return stopping(
    new StorageError(
      `The stream holds a malformed message: ${what}. Nothing of it was applied. Let only replicas ` +
        "publish there, purge the stream, and start the replica with the newest rows first.",
      { cause },
    ),
  );
}

export function encode(header: Header, body: Buffer | undefined): Buffer {
  const line = Buffer.from(`${JSON.stringify({ format: FORMAT, ...header })}\n`);
  return body ? Buffer.concat([line, body]) : line;
}

export function decode(sequence: number, data: Uint8Array): Message {
  const bytes = Buffer.from(data.buffer, data.byteOffset, data.length);
  const end = bytes.indexOf(NEWLINE);
  let header: unknown;
  try {
    header = JSON.parse(bytes.toString("utf8", 0, end < 0 ? undefined : end));
  } catch {}
  if (isObject(header) && Number(header.format) > FORMAT) {
    throw new SchemaError(
      `Message ${sequence} of the stream has format ${Number(header.format)}, which is newer than ` +
        `this release's ${FORMAT}. Upgrade modelwatch to follow it.`,
    );
  }
  if (end < 0 || !isHeader(header, sequence))
    throw malformed(`number ${sequence} is not one of modelwatch's`);
  return { ...header, sequence, body: bytes.subarray(end + 1) };
}

function isHeader(header: unknown, sequence: number): header is Header {
  if (!isObject(header) || header.format !== FORMAT) return false;
  const { type, history, term, base } = header;
  const isBase =
    isObject(base) &&
    [base.sequence, base.bytes, base.rows].every(Number.isSafeInteger) &&
    Number(base.sequence) <= sequence;
  return (
    TYPES.includes(type as Header["type"]) &&
    [history, term].every((id) => typeof id === "string" && /^[\w-]{1,64}$/.test(id)) &&
    (base === undefined || isBase)
  );
}

/** Whether the message is the next of the history that leads to the place. */
export function continues(place: Place, message: Message): boolean {
  const term = message.type === "claim" ? message.after : message.term;
  return message.sequence === place.sequence + 1 && term === place.term;
}
