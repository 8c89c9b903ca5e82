import { about, ForeignKeyError } from "../errors.js";
import { CODES, keyInEntry } from "../journal/entry.js";
import { log } from "../journal/log.js";
import type { Reference } from "../model/relations.js";
import { literal } from "../model/sql-text.js";
import type { Session } from "../pool/session.js";
import type { Steps } from "../pool/steps.js";
import type { Table } from "../schema/table.js";

/** Runs one statement's write. It may run it twice. `deletes`: it may strand any row that refers. */
export type Attempt = <T>(write: () => T, deletes?: boolean) => T;

const CHECKED_AT_ONCE = 1000;

/**
 * Lets the statements of a bulk write come in any order. From the first that breaks a reference
 * which a later one could mend, references are checked at the end of `work` and not row by row.
 */
export function* inAnyOrder<T>(
  session: Session,
  table: Table,
  work: (attempt: Attempt) => Steps<T>,
): Steps<T> {
  const { shape, relations } = table;
  const refersToItself = relations
    .from(shape)
    .some(({ to, must }) => must && to.name === shape.name);
  let deferred: { readonly error: ForeignKeyError; readonly after: number } | undefined;
  const attempt: Attempt = (write, deletes) => {
    try {
      return write();
    } catch (error) {
      if (!(error instanceof ForeignKeyError && (refersToItself || deletes))) throw error;
      deferred = { error, after: log.head(session) };
      session.once("PRAGMA defer_foreign_keys = ON");
      return write();
    }
  };

  table.checkCurrent(session);
  try {
    const result = yield* work(attempt);
    const broken = deferred && (yield* findBroken(session, table, deferred.after));
    if (!broken) return result;
    throw new ForeignKeyError(
      `A row of ${broken[0]} would refer to a missing ${broken[1]}. Include that, or remove the reference.`,
      { model: broken[0], cause: deferred?.error.cause },
    );
  } catch (error) {
    throw about(error, { model: shape.name });
  } finally {
    if (deferred) session.once("PRAGMA defer_foreign_keys = OFF");
  }
}

type Broken = [from: string, to: string];

/** Looks only at the rows that the journal shows as changed, so that the cost is that of the write. */
function* findBroken(session: Session, table: Table, after: number): Steps<Broken | undefined> {
  const required = table.relations.all.filter(({ must }) => must);
  const head = log.head(session);
  for (let from = after; from < head; from += CHECKED_AT_ONCE) {
    const span = [from, from + CHECKED_AT_ONCE];
    const kinds = session.rows("SELECT DISTINCT kind FROM _changes WHERE id > ? AND id <= ?", span);
    const changed = new Set(kinds.flat());
    for (const reference of required) {
      const sides = [reference.from, reference.to].map(({ name }) => changed.has(name));
      const found = danglingSql(reference).some((sql, at) => sides[at] && session.row(sql, span));
      if (found) return [reference.from.name, reference.to.name];
    }
    yield;
  }
  const known = JSON.stringify(table.relations.shapes.map(({ name }) => name));
  return session.row(BROKEN_IN_OTHERS, [after, known]);
}

/**
 * The user's own tables have no journal, and nor has a model that is newer than this store. So those
 * that a delete can have reached are checked whole: by references, or by a trigger of the user's.
 */
const BROKEN_IN_OTHERS = `
  WITH RECURSIVE
    _lessened (name) AS (SELECT DISTINCT kind FROM _changes WHERE id > ? AND action = '${CODES.deleted}'),
    _others (name) AS (
      SELECT name FROM sqlite_schema WHERE type = 'table' AND sql LIKE '%references%'
      AND name NOT IN (SELECT value FROM json_each(?))),
    _touched (name) AS (
      SELECT name FROM _lessened
      UNION SELECT _others.name FROM _lessened, _others
        WHERE EXISTS (SELECT 1 FROM sqlite_schema WHERE type = 'trigger' AND name NOT GLOB '_*')
      UNION SELECT _others.name FROM _touched, _others, pragma_foreign_key_list(_others.name) AS _link
        WHERE _link."table" = _touched.name COLLATE NOCASE)
  SELECT _fault."table", _fault.parent
  FROM (SELECT name FROM _others INTERSECT SELECT name FROM _touched) AS _checked
  CROSS JOIN pragma_foreign_key_check(_checked.name) AS _fault`;

/** Queries for a row that was written without its target, and for one whose target was deleted. */
function danglingSql({ from, column, to }: Reference): string[] {
  const value = `_row.${column.sql}`;
  const dangling = (on: string, entries: string): string =>
    `SELECT 1 FROM _changes CROSS JOIN ${from.sql} AS _row ON ${on} ` +
    `WHERE _changes.id > ? AND _changes.id <= ? AND ${entries} AND ${value} IS NOT NULL ` +
    `AND NOT EXISTS (SELECT 1 FROM ${to.sql} AS _target WHERE _target.${to.pk.sql} = ${value})`;
  return [
    dangling(`_row.${from.pk.sql} = ${keyInEntry(from)}`, `_changes.kind = ${literal(from.name)}`),
    dangling(
      `${value} = ${keyInEntry(to)}`,
      `_changes.kind = ${literal(to.name)} AND _changes.action = '${CODES.deleted}'`,
    ),
  ];
}
