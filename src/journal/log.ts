import { SchemaError } from "../errors.js";
import type { Session } from "../pool/session.js";

/** The newest entry. Its time tells it from another that took its id after a restore. */
export type Mark = readonly [position: number, at: number];

/**
 * What a file's journal says about positions. Ids rise by one except at a leap. The oldest entry
 * is never delivered: it stays so that ids go on rising when all else is trimmed.
 */
export class Log {
  readonly #mark: string;
  readonly #count: string;

  constructor(
    /** The table of entries. */
    readonly entries: string,
    private readonly leaps: string,
    private readonly trimmed: string,
  ) {
    this.#mark = `SELECT id, at FROM ${entries} ORDER BY id DESC LIMIT 1`;
    this.#count = `SELECT total(target - origin) FROM ${leaps} WHERE target > ? AND target <= ?`;
  }

  mark(session: Session): Mark {
    return session.row(this.#mark) as [number, number];
  }

  /** The position of the newest change. */
  head(session: Session): number {
    return this.mark(session)[0];
  }

  /** As `head`, but before any leap that no change has followed yet. */
  lastChange(session: Session): number {
    const head = this.head(session);
    return session.value(`SELECT origin FROM ${this.leaps} WHERE target = ?`, [head]) ?? head;
  }

  /** The lowest position from which every later change is still kept. */
  floor(session: Session): number {
    return session.value(`SELECT min(id) FROM ${this.entries}`);
  }

  /** How many changes lie between two positions. */
  count(session: Session, after: number, until: number): number {
    return until > after ? until - after - session.value<number>(this.#count, [after, until]) : 0;
  }

  /** As `count`, for some models. It reads the entries. */
  countOf(session: Session, kinds: readonly string[], after: number, until: number): number {
    const among = `kind IN (${kinds.map(() => "?")})`;
    const sql = `SELECT count(*) FROM ${this.entries} WHERE id > ? AND id <= ? AND ${among}`;
    return session.value(sql, [after, until, ...kinds]);
  }

  /** Whether this file ever stood at the position, as far back as it remembers. */
  passed(session: Session, position: number): boolean {
    const [first, end] = session.row(
      `SELECT min(target), (SELECT origin FROM ${this.leaps} WHERE target > ? ORDER BY target) ` +
        `FROM ${this.leaps}`,
      [position],
    ) as [number, number | null];
    return position >= first && position <= (end ?? this.head(session));
  }

  /** Whether the file's history still leads through an entry that it once had. */
  follows(session: Session, [position, at]: Mark): boolean {
    const found = session.value(`SELECT at FROM ${this.entries} WHERE id = ?`, [position]);
    return found === undefined ? this.passed(session, position) : found === at;
  }

  /** Whether a change to one of the models, later than the position, has been trimmed. */
  lacks(session: Session, kinds: readonly string[], after: number): boolean {
    if (this.floor(session) <= after) return false;
    const rows = session.rows<[string | null]>(`SELECT kind FROM ${this.trimmed} WHERE last > ?`, [
      after,
    ]);
    return rows.some(([kind]) => kind === null || kinds.includes(kind));
  }
}

export const FORMAT = 2;

export const log = new Log("_changes", "_leaps", "_trimmed");

/** Format 1 has no leaps, and does not say which models its trimmed entries were of. */
const firstLog = new Log(
  "_journal",
  "(SELECT min(id) AS target, 0 AS origin FROM _journal)",
  "(SELECT NULL AS kind, min(id) AS last FROM _journal)",
);

export function readFormat(session: Session): number {
  const format = session.value<number>("SELECT format FROM _modelwatch");
  if (format <= FORMAT) return format;
  throw new SchemaError(
    `${session.path} has format ${format}, which is newer than this release's ${FORMAT}. ` +
      "Upgrade modelwatch to open it.",
  );
}

export function logOf(format: number): Log {
  return format === 1 ? firstLog : log;
}
