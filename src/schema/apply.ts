// Carries out a plan, inside a transaction and with foreign keys off. No trigger fires: a table
// is only ever dropped or copied while it has none.
import { isError } from "../arguments.js";
import {
  ConflictError,
  DefinitionError,
  QueryError,
  SchemaError,
  ValidationError,
} from "../errors.js";
import { head, markMigration, startLog } from "../journal/log.js";
import { startProbe } from "../journal/triggers.js";
import { columnList, isWritten } from "../model/column.js";
import { type SchemaObject, tableDdl } from "../model/ddl.js";
import { describe } from "../model/description.js";
import { fillLabelIndex, labelTable } from "../model/label-index.js";
import type { Relations } from "../model/relations.js";
import type { Shape } from "../model/shape.js";
import { fold, quote } from "../model/sql-text.js";
import type { Session } from "../pool/session.js";
import { type Change, carried } from "./changes.js";
import { derivedDdl, FORMAT, ownerOf, readObjects, storeDdl } from "./format.js";
import { type Plan, refusal } from "./plan.js";

/** Empties the file. Returns the last position that its journal had, or 0. */
export function dropEverything(session: Session): number {
  const objects = readObjects(session);
  const ours =
    objects.get("_journal")?.sql === storeDdl.find(({ name }) => name === "_journal")?.sql;
  const last = ours ? head(session) : 0;
  // A virtual table takes its shadow tables with it, and they cannot go before it.
  const virtual = [...objects.values()].filter(({ sql }) => sql.startsWith("CREATE VIRTUAL"));
  for (const object of [...virtual, ...objects.values()]) drop(session, object);
  return last;
}

export function apply(session: Session, plan: Plan, lastPosition: number): void {
  const { file, relations, dropped, added, changed, repaired } = plan;
  if (!file.isStore) {
    for (const { sql } of storeDdl) session.once(sql);
    session.once(`INSERT INTO _modelwatch VALUES (${FORMAT})`);
    session.once(startProbe);
    startLog(session, lastPosition);
  }

  const rebuilt = changed.filter(
    ({ to }) => file.objects.get(fold(to.name))?.sql !== tableDdl(to, relations),
  );
  const renewed = new Set(
    [...dropped, ...repaired, ...rebuilt.map(({ to }) => to)].map(({ name }) => name),
  );
  for (const object of file.objects.values()) {
    const owner = ownerOf(object);
    const costsNothing = object.type === "trigger" || object.type === "view";
    if (owner !== undefined && (costsNothing || renewed.has(owner))) drop(session, object);
  }

  for (const { name, sql } of dropped) {
    session.once(`DROP TABLE ${sql}`);
    session.run("DELETE FROM _models WHERE name = ?", [name]);
    markMigration(session, name);
  }
  for (const shape of added) createTable(session, shape, relations);
  for (const change of rebuilt) checking(session, change.to, () => rebuild(session, change, plan));

  const migrated = new Set([...added, ...repaired, ...changed.map(({ to }) => to)]);
  for (const shape of migrated) {
    const row = [shape.name, markMigration(session, shape.name), describe(shape)];
    session.run("INSERT OR REPLACE INTO _models VALUES (?, ?, ?)", row);
  }
  const present = readObjects(session);
  for (const shape of relations.shapes) {
    checking(session, shape, () => completeModel(session, shape, relations, [...present.values()]));
  }
}

function drop(session: Session, { type, name }: SchemaObject): void {
  session.once(`DROP ${type} IF EXISTS ${quote(name)}`);
}

function createTable(session: Session, shape: Shape, relations: Relations): void {
  try {
    session.once(tableDdl(shape, relations));
    // A loop of computed columns, or an unknown function, shows only when they are read.
    session.once(`SELECT * FROM ${shape.sql}`);
  } catch (error) {
    if (!(error instanceof QueryError || error instanceof SchemaError)) throw error;
    const { message } = error.cause as Error;
    throw new DefinitionError(
      `SQLite refused ${shape.name}: ${message}. Check its .as() expressions.`,
      {
        cause: error.cause,
      },
    );
  }
}

function rebuild(session: Session, change: Change, { file, relations }: Plan): void {
  const { from, to } = change;
  const columns = session.rows<[string]>("SELECT name FROM pragma_table_info(?)", [from.name]);
  const [foreign] = columns.find(([name]) => !from.byName.has(name)) ?? [];
  if (foreign !== undefined) {
    throw refusal(session.path, [
      `${from.name}.${foreign} is someone else's column. Drop it with SQL first.`,
    ]);
  }

  // Under legacy_alter_table, references to the table keep its name and so pass to the new one.
  session.once(`ALTER TABLE ${from.sql} RENAME TO _old`);
  createTable(session, to, relations);
  const written = to.columns.filter(isWritten);
  const rowid = to.pk.type === "text" ? "_rowid_, " : "";
  session.once(
    `INSERT INTO ${to.sql} (${rowid}${columnList(written)}) ` +
      `SELECT ${rowid}${written.map((column) => carried(change, column)).join(", ")} FROM _old`,
  );
  session.once("DROP TABLE _old");

  for (const object of file.objects.values()) {
    const attached = object.type !== "table" && fold(object.table) === fold(from.name);
    if (attached && ownerOf(object) === undefined) session.once(object.sql);
  }
}

/** Drops the indexes that a model no longer has, and makes all that it lacks. */
function completeModel(
  session: Session,
  shape: Shape,
  relations: Relations,
  present: readonly SchemaObject[],
): void {
  const epoch = session.value<number>("SELECT epoch FROM _models WHERE name = ?", [shape.name]);
  const missing = new Map(derivedDdl({ shape, epoch }, relations).map((it) => [it.sql, it]));
  for (const object of present) {
    if (ownerOf(object) === shape.name && !missing.delete(object.sql)) drop(session, object);
  }
  for (const { name, sql } of missing.values()) {
    session.once(sql);
    if (shape.labels && name === labelTable(shape))
      session.once(fillLabelIndex(shape, shape.labels));
  }
}

/** For what no check could foresee: computed values, and other programs' indexes and triggers. */
function checking(session: Session, shape: Shape, work: () => void): void {
  try {
    work();
  } catch (error) {
    const refused = [ConflictError, ValidationError, QueryError, SchemaError].some(
      (it) => error instanceof it,
    );
    const { cause } = error as Error;
    if (!refused || !isError(cause)) throw error;
    const problem = `${shape.name} cannot take its new shape: ${cause.message}. Correct that first.`;
    throw refusal(session.path, [problem], cause);
  }
}
