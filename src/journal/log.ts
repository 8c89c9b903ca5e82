// The journal's tables. Ids have no gaps, and the oldest entry is never delivered: it stays as the
// lowest position from which a watch can resume, and so that no id is ever used twice.
import type { SchemaObject } from "../model/ddl.js";
import { NOW } from "../model/sql-text.js";
import type { Session } from "../pool/session.js";

export const logDdl: readonly SchemaObject[] = [
  {
    type: "table",
    name: "_journal",
    sql:
      `CREATE TABLE _journal (id INTEGER PRIMARY KEY, at INTEGER DEFAULT (${NOW}), ` +
      "kind TEXT, action TEXT, row TEXT, prior TEXT)",
  },
  {
    type: "table",
    name: "_transactions",
    sql: "CREATE TABLE _transactions (last INTEGER PRIMARY KEY, first INTEGER, labels TEXT)",
  },
];

/** The position of the newest change. */
export function head(session: Session): number {
  return session.value("SELECT max(id) FROM _journal");
}

/** The lowest position from which every later change is still kept. */
export function floor(session: Session): number {
  return session.value("SELECT min(id) FROM _journal");
}

/**
 * Begins an empty journal. Positions start from the clock, in microseconds, so that those of an
 * earlier file at this path are recognisably too old.
 */
export function startLog(session: Session, after: number): void {
  const id = Math.max(Date.now() * 1000, after + 1);
  session.run("INSERT INTO _journal (id, action) VALUES (?, 'started')", [id]);
}

/** Marks the place past which a model's entries have another shape, and returns it. */
export function markMigration(session: Session, kind: string): number {
  const sql = "INSERT INTO _journal (kind, action) VALUES (?, 'migrated')";
  return session.run(sql, [kind]).lastInsertRowid;
}

export function labelChanges(
  session: Session,
  after: number,
  last: number,
  labels: readonly string[],
): void {
  session.run("INSERT INTO _transactions VALUES (?, ?, ?)", [
    BigInt(last),
    BigInt(after + 1),
    JSON.stringify(labels),
  ]);
}
