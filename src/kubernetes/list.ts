import type { Values } from "../model/values.js";
import { type Scratch, Spool } from "../pool/spool.js";
import { type Connection, get, type Query } from "./request.js";
import { type Item, Items } from "./split.js";

const PAGE = 500;

/** One list, gathered on disk. A page that fails can be asked for again, since all are of one moment. */
export class Listing {
  /** How many objects have come. */
  count = 0;
  readonly #rows: Spool<Values>;
  #token: string | undefined;
  /** How many had come before the page that is being read. */
  #beforePage = 0;

  /** Without `paged` it is one answer, which no compaction can interrupt. */
  constructor(
    scratch: Scratch,
    private readonly paged: boolean,
  ) {
    this.#rows = new Spool(scratch);
  }

  /** Reads the rest, and gives the list's version. */
  async read(
    connection: Connection,
    path: string,
    selectors: Query,
    encode: (item: Item) => Values | undefined,
    heard: () => void,
  ): Promise<string> {
    // A first page that is asked for again is of a later moment.
    if (!this.#token) this.discard();
    for (;;) {
      const query = { ...selectors, limit: this.paged ? PAGE : undefined, continue: this.#token };
      let place = this.#beforePage;
      const metadata = await get(connection, path, query, async (answer) => {
        const items = new Items();
        for (let chunk = await answer.read(); chunk; chunk = await answer.read()) {
          for (const item of items.push(chunk)) {
            if (++place <= this.count) continue;
            const values = encode(item);
            if (values) this.#rows.push(values);
            this.count++;
          }
          heard();
        }
        return items.end();
      });
      // A page that was asked for again may be shorter than what had come of it.
      this.#beforePage = place;
      this.#token = metadata.continue;
      if (!this.#token) return metadata.resourceVersion;
    }
  }

  /** A stop gives up the list in the middle of its transaction. */
  rows(signal: AbortSignal): Generator<Values> {
    return this.#rows.drain((values) => {
      signal.throwIfAborted();
      return values;
    });
  }

  discard(): void {
    this.#rows.discard();
    this.#token = undefined;
    this.count = this.#beforePage = 0;
  }
}

/** The server's present version. It throws where that is below `version`, which a watch would not say. */
export function checkVersion(
  connection: Connection,
  path: string,
  selectors: Query,
  version: string,
): Promise<string> {
  const query = {
    ...selectors,
    limit: 1,
    resourceVersion: version,
    resourceVersionMatch: "NotOlderThan",
  };
  return get(connection, path, query, async (answer) => {
    const items = new Items();
    for (let chunk = await answer.read(); chunk; chunk = await answer.read()) items.push(chunk);
    return items.end().resourceVersion;
  });
}
