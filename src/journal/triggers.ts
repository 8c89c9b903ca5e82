// Triggers stage each change inside the transaction that makes it, whoever makes it.
// They use nothing that the sqlite3 3.40 shell lacks.
import { type Column, columnList } from "../model/column.js";
import { type SchemaObject, trigger } from "../model/ddl.js";
import { documentOf, image, inNameOrder, scalarOf } from "../model/projection.js";
import type { Reference, Relations } from "../model/relations.js";
import { type Shape, uniqueGroups } from "../model/shape.js";
import { chain, literal } from "../model/sql-text.js";

/**
 * With `recursive_triggers` off, as it is by default outside this library, SQLite skips the delete
 * trigger of a row that REPLACE removes or that a cascade reaches in a loop. To refuse those writes,
 * and no others, they set `_probe.depth` to 2, which only a recursive trigger counts down to 0.
 */
export const supportDdl: readonly SchemaObject[] = [
  {
    type: "table",
    name: "_probe",
    sql: "CREATE TABLE _probe (depth INTEGER NOT NULL DEFAULT 2)",
  },
  trigger("_countdown", "AFTER UPDATE ON _probe WHEN NEW.depth > 0", [
    "UPDATE _probe SET depth = depth - 1",
    "SELECT RAISE(ABORT, 'modelwatch: watches would miss this change. " +
      "Run PRAGMA recursive_triggers = ON first.') FROM _probe WHERE depth > 0",
  ]),
  // The rows that a reconcile was given, while it deletes the others. Cascades pass them by.
  {
    type: "table",
    name: "_spared",
    sql: "CREATE TABLE _spared (kind TEXT, key, PRIMARY KEY (kind, key)) WITHOUT ROWID",
  },
];

export const startProbe = "INSERT INTO _probe VALUES (0)";

export function journalDdl(shape: Shape, relations: Relations): SchemaObject[] {
  const { name, sql: table, pk } = shape;
  const columns = inNameOrder(shape.columns);
  const { sql: imageSql } = image(columns);
  const of = (prefix: string, document = (column: Column) => documentOf(prefix, column)): string =>
    imageSql((column) => scalarOf(prefix, column), document);
  const stage = (action: string, row: string, prior = "NULL"): string =>
    "INSERT INTO _journal (kind, action, row, prior) " +
    `VALUES (${literal(name)}, '${action}', ${row}, ${prior})`;

  const created = stage("created", of("NEW."));
  const deleted = stage("deleted", of("OLD."));
  // The row before an update has [] for JSON that did not change, and [value] for JSON that did.
  const prior = of("OLD.", (column) => {
    const { sql } = column;
    return `iif(OLD.${sql} IS NEW.${sql}, '[]', '[' || ${documentOf("OLD.", column)} || ']')`;
  });
  const differs = chain(
    columns.map(({ sql }) => `OLD.${sql} IS NOT NEW.${sql}`),
    "OR",
  );
  const uniques = uniqueGroups(shape).sort((a, b) => (columnList(a) < columnList(b) ? -1 : 1));

  return [
    trigger(`_created:${name}`, `AFTER INSERT ON ${table}`, [created]),
    trigger(
      `_updated:${name}`,
      `AFTER UPDATE ON ${table} WHEN OLD.${pk.sql} = NEW.${pk.sql} AND (${differs})`,
      [stage("updated", of("NEW."), prior)],
    ),
    // To a watcher, which holds rows by key, a row whose key raw SQL has changed is another row.
    trigger(
      `_rekeyed:${name}`,
      `AFTER UPDATE OF ${pk.sql}, ${ROWID} ON ${table} WHEN OLD.${pk.sql} <> NEW.${pk.sql}`,
      [deleted, created],
    ),
    trigger(`_deleted:${name}`, `AFTER DELETE ON ${table}`, [
      ...relations.to(shape).flatMap((reference) => cascade(reference, relations)),
      deleted,
    ]),
    trigger(`_inserting:${name}`, `BEFORE INSERT ON ${table} WHEN ${collides(shape, uniques)}`, [
      PROBE_ON_REPLACE,
    ]),
    trigger(
      `_updating:${name}`,
      `BEFORE UPDATE ${updateOf(uniques.flat())}ON ${table} ` +
        `WHEN ${collides(shape, uniques, ` AND _row.${pk.sql} <> OLD.${pk.sql}`)}`,
      [PROBE_ON_REPLACE],
    ),
  ];
}

const ROWID = "rowid, oid, _rowid_";

/** A statement's OR REPLACE overrides this OR IGNORE, and then the null becomes the default, 2. */
const PROBE_ON_REPLACE = "UPDATE OR IGNORE _probe SET depth = NULL";

function collides(shape: Shape, uniques: readonly (readonly Column[])[], and = ""): string {
  const groups = uniques.map((columns) => columns.map(({ sql }) => sql));
  if (shape.pk.type === "text") groups.push(["_rowid_"]);
  const tests = groups.map((columns) => {
    const same = columns.map((sql) => `_row.${sql} = NEW.${sql}`);
    return `EXISTS (SELECT 1 FROM ${shape.sql} AS _row WHERE ${chain(same, "AND")}${and})`;
  });
  return chain(tests, "OR");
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
  const refers = `${column.sql} = (SELECT OLD.${to.pk.sql})`;
  if (!relations.loops(reference)) return [`DELETE FROM ${from.sql} WHERE ${refers}`];
  const children = `SELECT _rowid_ FROM ${from.sql} AS _row WHERE ${refers}`;
  const spared = `SELECT 1 FROM _spared WHERE kind = ${literal(from.name)} AND key = +_row.${from.pk.sql}`;
  return [
    `UPDATE _probe SET depth = 2 WHERE EXISTS (${children})`,
    `DELETE FROM ${from.sql} WHERE _rowid_ IN (${children} AND NOT EXISTS (${spared}))`,
  ];
}
