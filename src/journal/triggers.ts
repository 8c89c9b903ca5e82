// Triggers stage each change inside the transaction that makes it, whoever makes it.
// They use nothing that the sqlite3 3.40 shell lacks.
import { type Column, columnList, isWritten } from "../model/column.js";
import { initialValue, type SchemaObject, trigger } from "../model/ddl.js";
import { inNameOrder } from "../model/projection.js";
import type { Reference, Relations } from "../model/relations.js";
import { type Shape, uniqueGroups } from "../model/shape.js";
import { chain, literal, quote } from "../model/sql-text.js";
import { CODES, keepReplaced, newRow, oldRow } from "./entry.js";
import { leapTrigger } from "./tables.js";

const NEEDS_RECURSION = "Run PRAGMA recursive_triggers = ON first";
const REFUSE = `SELECT RAISE(ABORT, 'modelwatch: watches would miss this change. ${NEEDS_RECURSION}.')`;
/** Under OR ABORT and OR FAIL, SQLite's own message names this column. */
const REPLACING = quote(NEEDS_RECURSION);

/**
 * With `recursive_triggers` off, as it is by default outside this library, SQLite skips the delete
 * trigger of a row that REPLACE removes or that a cascade reaches in a loop. To refuse those writes,
 * and no others, they set `_probe.depth` to 2, which only a recursive trigger counts down to 0.
 */
export const supportDdl: readonly SchemaObject[] = [
  {
    type: "table",
    name: "_probe",
    sql: `CREATE TABLE _probe (depth INTEGER, ${REPLACING} INTEGER NOT NULL DEFAULT 0)`,
  },
  trigger("_countdown", "AFTER UPDATE OF depth ON _probe WHEN NEW.depth > 0", [
    "UPDATE _probe SET depth = depth - 1",
  ]),
  trigger("_replacing", `AFTER UPDATE OF ${REPLACING} ON _probe`, [REFUSE]),
  leapTrigger("_probing", "UPDATE ON _probe"),
  // The rows that a reconcile was given, while it deletes the others. Cascades pass them by.
  {
    type: "table",
    name: "_spared",
    sql: "CREATE TABLE _spared (kind TEXT, key, PRIMARY KEY (kind, key)) WITHOUT ROWID",
  },
];

/** No model has this name. While `_spared` has a row of that kind, nothing cascades. */
export const MUTED = "''";
export const UNMUTED = `NOT EXISTS (SELECT 1 FROM _spared WHERE _spared.kind = ${MUTED})`;

export const startProbe = "INSERT INTO _probe VALUES (0, 0)";

export function journalDdl(shape: Shape, relations: Relations): SchemaObject[] {
  const { name, sql: table, pk } = shape;
  const columns = inNameOrder(shape.columns);
  const stage = (action: keyof typeof CODES, row: string, prior = "NULL"): string =>
    "INSERT INTO _changes (kind, action, row, prior) " +
    `VALUES (${literal(name)}, '${CODES[action]}', ${row}, ${prior})`;

  const deleted = [stage("deleted", oldRow(shape, false)), ...keepReplaced(shape, false)];
  const differs = chain(
    columns.map(({ sql }) => `OLD.${sql} IS NOT NEW.${sql}`),
    "OR",
  );
  const uniques = uniqueGroups(shape).sort((a, b) => (columnList(a) < columnList(b) ? -1 : 1));

  return [
    trigger(`_created:${name}`, `AFTER INSERT ON ${table}`, [
      stage("created", newRow(shape, false)),
    ]),
    trigger(
      `_updated:${name}`,
      `AFTER UPDATE ON ${table} WHEN OLD.${pk.sql} = NEW.${pk.sql} AND (${differs})`,
      [stage("updated", newRow(shape, true), oldRow(shape, true)), ...keepReplaced(shape, true)],
    ),
    // To a watcher, which holds rows by key, a row whose key raw SQL has changed is another row.
    trigger(
      `_rekeyed:${name}`,
      `AFTER UPDATE OF ${pk.sql}, ${ROWID} ON ${table} WHEN OLD.${pk.sql} <> NEW.${pk.sql}`,
      [...deleted, stage("created", newRow(shape, true))],
    ),
    trigger(`_deleted:${name}`, `AFTER DELETE ON ${table}`, [
      ...relations.to(shape).flatMap((reference) => cascade(reference, relations)),
      ...deleted,
    ]),
    trigger(
      `_inserting:${name}`,
      `BEFORE INSERT ON ${table} WHEN ${collides(shape, uniques)}`,
      REFUSE_REPLACE,
    ),
    trigger(
      `_updating:${name}`,
      `BEFORE UPDATE ${updateOf(uniques.flat())}ON ${table} ` +
        `WHEN ${collides(shape, uniques, ` AND _row.${pk.sql} <> OLD.${pk.sql}`)}`,
      [...REFUSE_REPLACE, ...loadAll(shape)],
    ),
  ];
}

const ROWID = "rowid, oid, _rowid_";

/** Only a statement's OR REPLACE, which overrides this OR IGNORE, lets the second update happen. */
const REFUSE_REPLACE = [
  "UPDATE _probe SET depth = 2",
  `UPDATE OR IGNORE _probe SET ${REPLACING} = NULL WHERE depth > 0`,
];

/** Before an update, SQLite computes columns with null for every value that no trigger names. */
function loadAll({ columns }: Shape): string[] {
  if (!columns.some(({ source }) => source === "computed")) return [];
  const written = inNameOrder(columns).filter(isWritten);
  return [`SELECT ${written.map(({ sql }) => `NEW.${sql}`).join(", ")}`];
}

/** Values that SQLite settles only after the BEFORE triggers, so that they may yet collide. */
function unsettled({ pk, columns }: Shape, uniques: readonly Column[]): string[] {
  const computed = uniques.some(({ source }) => source === "computed");
  const tests = inNameOrder(computed ? columns : [...new Set(uniques)])
    .filter((column) => !column.nullable && initialValue(column) !== undefined)
    .map(({ sql }) => `NEW.${sql} IS NULL`);
  return computed && pk.type !== "text" ? [...tests, `NEW.${pk.sql} = -1`] : tests;
}

function collides(shape: Shape, uniques: readonly (readonly Column[])[], and = ""): string {
  const groups = uniques.map((columns) => columns.map(({ sql }) => sql));
  if (shape.pk.type === "text") groups.push(["_rowid_"]);
  const tests = groups.map((columns) => {
    const same = columns.map((sql) => `_row.${sql} = NEW.${sql}`);
    return `EXISTS (SELECT 1 FROM ${shape.sql} AS _row WHERE ${chain(same, "AND")}${and})`;
  });
  return chain([...tests, ...unsettled(shape, uniques.flat())], "OR");
}

/** No statement names a computed column, so a trigger that cares about one must see every update. */
function updateOf(columns: readonly Column[]): string {
  if (columns.some((column) => column.source === "computed")) return "";
  return `OF ${columnList([...new Set(columns)])}, ${ROWID} `;
}

/** Children go before their parent is journalled, so their events come first. */
function cascade(reference: Reference, relations: Relations): string[] {
  const { from, column, to } = reference;
  if (!reference.cascade) return [];
  // A trigger's DELETE takes no alias, and a model named Old would hide OLD outside a subquery.
  const refers = `${column.sql} = (SELECT OLD.${to.pk.sql} WHERE ${UNMUTED})`;
  if (!relations.loops(reference)) return [`DELETE FROM ${from.sql} WHERE ${refers}`];
  const children = `SELECT _rowid_ FROM ${from.sql} AS _row WHERE ${refers}`;
  const spared = `SELECT 1 FROM _spared WHERE kind = ${literal(from.name)} AND key = +_row.${from.pk.sql}`;
  return [
    `UPDATE _probe SET depth = 2 WHERE EXISTS (${children})`,
    `${REFUSE} FROM _probe WHERE depth > 0 AND EXISTS (${children})`,
    `DELETE FROM ${from.sql} WHERE _rowid_ IN (${children} AND NOT EXISTS (${spared}))`,
  ];
}
