// The bodies that a leader publishes: lines of JSON, cut into messages wherever one is full.
import { isUint8Array } from "node:util/types";
import type { Apart } from "../journal/apart.js";
import { valueBefore } from "../journal/apart.js";
import { BatchReader, type Maker } from "../journal/batch.js";
import { ACTIONS, CODES, mayBeApart } from "../journal/entry.js";
import { NO_LABELS } from "../journal/events.js";
import type { Feed } from "../journal/feed.js";
import { Snapshot } from "../journal/snapshot.js";
import type { Column } from "../model/column.js";
import { image, type Place, storedList } from "../model/projection.js";
import { hex } from "../model/sql-text.js";
import type { Table } from "../schema/table.js";
import { Documents } from "./documents.js";
import { describeSchema, travelling, UNCHANGED } from "./schema.js";

/** A follower can apply a parcel only whole, so one ends with the transaction that fills this. */
const PARCEL_BYTES = 1024 * 1024;

/** Gives the next lines; none where they are not ready yet; `undefined` after the last. */
type Source = () => readonly string[] | undefined;

export interface Part {
  readonly body: Buffer;
  readonly first: boolean;
  readonly last: boolean;
}

/** One run of transactions, or one snapshot. */
export class Parcel {
  #held = Buffer.alloc(0);
  #begun = false;
  #ended = false;

  constructor(private readonly source: Source) {}

  /** Nothing, where the source is not ready. */
  take(most: number): Part | undefined {
    const chunks = [this.#held];
    for (let bytes = this.#held.length; bytes <= most && !this.#ended; ) {
      const lines = this.source();
      this.#ended = !lines;
      if (!lines?.length) break;
      const chunk = Buffer.from(`${lines.join("\n")}\n`);
      chunks.push(chunk);
      bytes += chunk.length;
    }
    const all = chunks.length > 1 ? Buffer.concat(chunks) : this.#held;
    if (!all.length && !this.#ended) return undefined;
    this.#held = all.subarray(most);
    const first = !this.#begun;
    this.#begun = true;
    return { body: all.subarray(0, most), first, last: this.#ended && !this.#held.length };
  }
}

export interface Transactions {
  readonly parcel: Parcel;
  /** The position at which they end. It is final once the parcel's last part is taken. */
  until(): number;
}

interface Change {
  readonly line: string;
  readonly labels: readonly string[];
  readonly deletes: boolean;
}

/** Makes a line of a journal entry. A large document goes as its text, and only where it changed. */
class LineMaker implements Maker<Change> {
  readonly kind: string;
  readonly key: string;
  readonly width: number;
  readonly #fields: readonly (Place & { readonly column: Column; readonly sql?: string })[];
  readonly #pk: Place;

  constructor(
    private readonly table: Table,
    private readonly index: number,
    private readonly documents: Documents,
  ) {
    const { shape, source } = table;
    const entry = image(shape.columns);
    this.key = this.kind = shape.name;
    this.width = entry.width;
    this.#pk = entry.place(shape.pk);
    this.#fields = travelling(table).map((column) => ({
      ...entry.place(column),
      column,
      sql: mayBeApart(shape, column) ? valueBefore(shape, source, column) : undefined,
    }));
  }

  fromJournal(
    id: number,
    code: number,
    labels: readonly string[],
    cells: unknown[],
    at: number,
    apart: Apart,
  ): Change {
    const action = ACTIONS[code];
    const { pk } = this.table.shape;
    const cellAt = ({ slot, member }: Place, row: number): unknown =>
      member === undefined ? cells[row + slot] : (cells[row + slot] as unknown[])[member];
    const key = cellAt(this.#pk, at);
    const line: unknown[] = [action, this.index];
    if (action === CODES.deleted) line.push(key);
    for (const field of action === CODES.deleted ? [] : this.#fields) {
      const { column, sql } = field;
      const cell = cellAt(field, at);
      const prior =
        action === CODES.updated && column !== pk ? cellAt(field, at + this.width) : undefined;
      const isApart = sql !== undefined && cell === 0;
      const same = column.codec.document
        ? (prior as unknown[] | undefined)?.length === 0
        : prior === cell && !isApart;
      if (same) line.push(UNCHANGED);
      else if (isApart)
        line.push(
          apart.fetch(sql, false, pk.type === "int64" ? BigInt(key as string) : key, id + 1),
        );
      else line.push(column.codec.document ? this.documents.textAt(cells, at + field.slot) : cell);
    }
    return { line: JSON.stringify(line), labels, deletes: action === CODES.deleted };
  }
}

/** Reads a leader's store. */
export class Outgoing {
  /** How many deletes it has read. */
  deletes = 0;
  readonly schema: string;
  readonly #reader: BatchReader<Change>;
  /** Where the store's own transactions end, which the journal does not say. */
  #ends: number[] = [];

  constructor(
    private readonly feed: Feed,
    private readonly tables: readonly Table[],
  ) {
    this.schema = describeSchema(tables);
    const documents = new Documents();
    const makers = tables.map((table, index) => new LineMaker(table, index, documents));
    this.#reader = new BatchReader(makers, documents.parse);
  }

  committed(position: number): void {
    this.#ends.push(position);
  }

  /** The first transactions between two positions, each of which must be the end of one. */
  changes(after: number, limit: number): Transactions {
    let [cursor, until, bytes] = [after, limit, 0];
    let labels = NO_LABELS;
    this.#ends = this.#ends.filter((end) => end > after);
    const parcel = new Parcel(() => {
      const lines: string[] = [];
      const label = (next: readonly string[]): void => {
        if (next !== labels) lines.push(JSON.stringify(["labels", next]));
        labels = next;
      };
      while (!lines.length && cursor < until) {
        const batch = this.feed.look((session) =>
          this.#reader.read(session, this.feed.log, cursor, until),
        );
        if (batch.barrier) throw batch.barrier;
        cursor = batch.end;
        bytes += batch.bytes;
        if (bytes >= PARCEL_BYTES)
          until = Math.min(until, this.#ends.find((end) => end >= cursor) ?? until);
        for (const change of batch.events) {
          label(change.labels);
          lines.push(change.line);
          this.deletes += Number(change.deletes);
        }
      }
      if (cursor >= until) label(NO_LABELS);
      return lines.length ? lines : undefined;
    });
    return { parcel, until: () => until };
  }

  /** The rows of this moment. */
  snapshot(): { readonly rows: Snapshot<string>; readonly parcel: Parcel; count(): number } {
    const rows = new Snapshot(
      this.feed,
      this.tables.map((table, index) => {
        const columns = travelling(table);
        const sql = `SELECT ${storedList(columns)} FROM ${table.source}`;
        const toCell = (value: unknown, at: number): unknown =>
          isUint8Array(value)
            ? hex(value)
            : columns[at]?.type === "real" && value !== null
              ? String(value)
              : value;
        return {
          scan: (session) => session.iterate(sql, []),
          decode: (row) => JSON.stringify([CODES.created, index, ...row.map(toCell)]),
        };
      }),
    );
    let count = -1;
    const parcel = new Parcel(() => {
      const lines = count < 0 ? [`["schema",${this.schema}]`] : rows.take();
      count += lines?.length ?? 0;
      return lines;
    });
    return { rows, parcel, count: () => count };
  }
}
