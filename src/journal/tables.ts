// The journal's tables, and the statements that add to them. docs/format.md describes them.
import { type SchemaObject, trigger } from "../model/ddl.js";
import { NOW } from "../model/sql-text.js";
import type { Session } from "../pool/session.js";

/** A replaced value's id is its entry's id times this, plus the place of its field. */
export const SLOTS = 1024;

const LARGEST_ID = Number.MAX_SAFE_INTEGER;

/**
 * Skips ids, so that those which a file had before it lost its last commits are not used again.
 * The clock alone could be wrong, so the leap is also long and random. It takes a fixed share of
 * the ids that are left, which therefore never run out.
 */
function leapFrom(origin: string): string[] {
  const base = `max(origin, min(${NOW} * 1000, ${2 ** 52}))`;
  const span = `((${LARGEST_ID} - ${base}) >> 26) + 1`;
  return [
    `INSERT INTO _leaps SELECT ${base} + (${span}) + abs(random() % (${span})), origin ` +
      `FROM (SELECT ${origin} AS origin)`,
    "INSERT INTO _changes (id) VALUES (last_insert_rowid())",
  ];
}

const LEAP = leapFrom("(SELECT max(id) FROM _changes)");

/** Makes another program leap before its connection's first change, as a store does. */
export function leapTrigger(name: string, event: string): SchemaObject {
  return trigger(name, `BEFORE ${event} WHEN total_changes() = 0`, LEAP);
}

function table(name: string, columns: string, options = ""): SchemaObject {
  return { type: "table", name, sql: `CREATE TABLE ${name} (${columns})${options}` };
}

export const logDdl: readonly SchemaObject[] = [
  table(
    "_changes",
    `id INTEGER PRIMARY KEY, at INTEGER DEFAULT (${NOW}), kind TEXT, action TEXT, row TEXT, prior TEXT`,
  ),
  table("_transactions", "last INTEGER PRIMARY KEY, first INTEGER, labels TEXT"),
  table("_replaced", "id INTEGER PRIMARY KEY, field TEXT, key, value"),
  { type: "index", name: "_versions", sql: "CREATE INDEX _versions ON _replaced (field, key)" },
  table("_leaps", "target INTEGER PRIMARY KEY, origin INTEGER"),
  table("_trimmed", "kind TEXT PRIMARY KEY, last INTEGER", " WITHOUT ROWID"),
  table("_measured", "last INTEGER, bytes INTEGER"),
  leapTrigger("_leap", "INSERT ON _changes"),
];

/** Begins an empty journal, above the last position of the one that it replaces. */
export function startLog(session: Session, after: number): void {
  for (const sql of leapFrom(String(after))) session.once(sql);
  session.once("INSERT INTO _measured SELECT max(id), 0 FROM _changes");
}

/** Carries on the entries of format 1, which have no gaps and hold every value themselves. */
export function adoptLog(session: Session): void {
  session.once("INSERT INTO _leaps SELECT min(id), 0 FROM _changes");
  session.once("INSERT INTO _measured SELECT min(id), 0 FROM _changes");
  // It did not record which models its trimmed entries were of, so they count for each.
  session.once("INSERT INTO _trimmed SELECT name, (SELECT min(id) FROM _changes) FROM _models");
}

/** Returns the position that it lands on. */
export function leap(session: Session): number {
  return LEAP.map((sql) => session.run(sql).lastInsertRowid)[0] as number;
}

export function undoLeap(session: Session, target: number): void {
  session.run("DELETE FROM _changes WHERE id = ?", [target]);
  session.run("DELETE FROM _leaps WHERE target = ?", [target]);
}

/** Marks the place past which a model's entries have another shape, and returns it. */
export function markMigration(session: Session, kind: string): number {
  const sql = "INSERT INTO _changes (kind, action) VALUES (?, 'migrated')";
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

/** Trimming stops at the first young entry, so dating one entry anew dates all that follow it. */
export function dateFromNow(session: Session, id: number): void {
  session.run(`UPDATE _changes SET at = ${NOW} WHERE id = ?`, [id]);
}
