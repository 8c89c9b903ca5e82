import { Lines } from "../lines.js";
import { type Scratch, Spool } from "../pool/spool.js";
import { type Message, malformed } from "./message.js";

/** Gathers parcels on disk. Only those that have come whole can be read. */
export class Incoming {
  /** The size of the whole parcels. */
  bytes = 0;
  #partialBytes = 0;
  #whole: Spool<[Uint8Array]>[] = [];
  #partial: Spool<[Uint8Array]> | undefined;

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
    const spool =
      this.#partial ?? (last && previous ? previous : new Spool<[Uint8Array]>(this.scratch));
    // A copy, since the body is a view of all that the socket gave at once.
    spool.push([Buffer.from(body)]);
    this.#partial = last ? undefined : spool;
    this.#partialBytes = (first ? 0 : this.#partialBytes) + body.length;
    if (last) this.bytes += this.#partialBytes;
    if (!last || spool === previous) return;
    previous?.flush();
    this.#whole.push(spool);
  }

  /** For a parcel whose leader has gone. */
  dropPartial(): void {
    this.#partial?.discard();
    this.#partial = undefined;
  }

  /** Takes the bodies of the whole parcels. */
  *bodies(): Generator<Buffer> {
    this.bytes = 0;
    for (let spool = this.#whole[0]; spool; spool = this.#whole[0]) {
      yield* spool.drain(([bytes]) => Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length));
      this.#whole.shift();
    }
  }

  discard(): void {
    this.dropPartial();
    for (const spool of this.#whole.splice(0)) spool.discard();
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
