import { Lines } from "../lines.js";
import { LARGE_BYTES } from "../pool/remote.js";
import { type Scratch, Spool } from "../pool/spool.js";
import { type Message, malformed } from "./message.js";

/** The bodies of one or more parcels in a row. */
interface Bodies {
  readonly held: Buffer[];
  /** Those from the first for which there was no room in memory. */
  rest?: Spool<[Uint8Array]>;
}

/** Gathers parcels, on disk once they are large. Only those that have come whole can be read. */
export class Incoming {
  /** The size of the whole parcels. */
  bytes = 0;
  #partialBytes = 0;
  #whole: Bodies[] = [];
  #partial: Bodies | undefined;

  constructor(private readonly scratch: Scratch) {}

  get hasWhole(): boolean {
    return this.#whole.length > 0;
  }

  get hasPartial(): boolean {
    return this.#partial !== undefined;
  }

  add({ sequence, first, last, body }: Message): void {
    if (Boolean(first) === this.hasPartial) throw malformed(`number ${sequence} is out of turn`);
    if (last && body.length && body.at(-1) !== 0x0a)
      throw malformed(`number ${sequence} is cut short`);
    const previous = this.#whole.at(-1);
    const bodies = this.#partial ?? (last && previous ? previous : { held: [] });
    this.#partialBytes = (first ? 0 : this.#partialBytes) + body.length;
    if (this.bytes + this.#partialBytes > LARGE_BYTES) bodies.rest ??= new Spool(this.scratch);
    // The body is a view, which keeps alive all that the socket gave at once.
    const kept = body.buffer.byteLength > 2 * body.length ? Buffer.from(body) : body;
    if (bodies.rest) bodies.rest.push([kept]);
    else bodies.held.push(kept);
    this.#partial = last ? undefined : bodies;
    if (last) this.bytes += this.#partialBytes;
    if (!last || bodies === previous) return;
    previous?.rest?.flush();
    this.#whole.push(bodies);
  }

  /** For a parcel whose leader has gone. */
  dropPartial(): void {
    this.#partial?.rest?.discard();
    this.#partial = undefined;
  }

  /** Takes the bodies of the whole parcels. */
  *bodies(): Generator<Buffer> {
    this.bytes = 0;
    for (let next = this.#whole[0]; next; next = this.#whole[0]) {
      yield* next.held.splice(0);
      yield* next.rest?.drain(([it]) => Buffer.from(it.buffer, it.byteOffset, it.length)) ?? [];
      this.#whole.shift();
    }
  }

  discard(): void {
    this.dropPartial();
    for (const { rest } of this.#whole.splice(0)) rest?.discard();
  }
}

export function* linesOf(bodies: Iterable<Buffer>): Generator<unknown[]> {
  const lines = new Lines();
  for (const body of bodies) for (const line of lines.push(body)) yield parse(line);
}

function parse(line: string): unknown[] {
  try {
    const parsed: unknown = JSON.parse(line);
    if (Array.isArray(parsed)) return parsed;
  } catch {}
  throw malformed("a line of its body is not a JSON array");
}
