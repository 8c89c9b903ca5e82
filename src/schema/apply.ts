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
import { FORMAT } from "../journal/log.js";
import { leap, markMigration, startLog } from "../journal/tables.js";
import { startProbe } from "../journal/triggers.js";
import { columnList, isWritten } from "../model/column.js";
import { type SchemaObject, tableDdl } from "../model/ddl.js";
import { describe } from "../model/description.js";
import { fillMemberIndex, memberTable } from "../model/members.js";
import type { Relations } from "../model/relations.js";
import type { Shape } from "../model/shape.js";
import { fold } from "../model/sql-text.js";
import type { Session } from "../pool/session.js";
import { type Change, carried, compare } from "./changes.js";
import { derivedDdl, drop, ownerOf, readObjects, storeDdl } from "./format.js";
import type { Plan } from "./plan.js";
import { refusal } from "./refusal.js";
import { needsNewTable, upgrade } from "./upgrade.js";

/** Returns whether the journal has leapt, as it does before it marks a model. */
export function apply(session: Session, plan: Plan, lastPosition: number): boolean {
  const { file, relations, dropped, added, changed, repaired } = plan;
  const rebuilt = [...changed, ...outdated(session, plan)].filter(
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

  if (!file.format) create(session, lastPosition);
  else if (file.format < FORMAT) upgrade(session);
  const migrated = new Set([...added, ...repaired, ...changed.map(({ to }) => to)]);
  const marks = migrated.size + dropped.length > 0;
  if (file.format && marks) leap(session);

  for (const { name, sql } of dropped) {
    session.once(`DROP TABLE ${sql}`);
    session.run("DELETE FROM _models WHERE name = ?", [name]);
    markMigration(session, name);
  }
  for (const shape of added) createTable(session, shape, relations);
  for (const change of rebuilt) checking(session, change.to, () => rebuild(session, change, plan));

  for (const shape of migrated) {
    const row = [shape.name, markMigration(session, shape.name), describe(shape)];
    session.run("INSERT OR REPLACE INTO _models VALUES (?, ?, ?)", row);
  }
  const present = new Map<string | undefined, SchemaObject[]>();
  for (const object of readObjects(session).values()) {
    const owner = ownerOf(object);
    if (owner !== undefined) present.set(owner, [...(present.get(owner) ?? []), object]);
  }
  for (const shape of relations.shapes) {
    const own = present.get(shape.name) ?? [];
    checking(session, shape, () => completeModel(session, shape, relations, own));
  }
  return marks || !file.format;
}

function create(session: Session, lastPosition: number): void {
  for (const { sql } of storeDdl) session.once(sql);
  session.once(`INSERT INTO _modelwatch VALUES (${FORMAT})`);
  session.once(startProbe);
  startLog(session, lastPosition);
}

/** Unchanged models whose tables an upgrade copies. Their rows stay the same, and so their positions. */
function outdated(session: Session, { file, relations, added, changed }: Plan): Change[] {
  if (file.format !== 1) return [];
  return relations.shapes
    .filter((shape) => !added.includes(shape) && !changed.some(({ to }) => to === shape))
    .filter((shape) => needsNewTable(shape) && foreignColumn(session, shape) === undefined)
    .map((shape) => compare(shape, shape, new Set()));
}

function foreignColumn(session: Session, { name, byName }: Shape): string | undefined {
  const columns = session.rows<[string]>("SELECT name FROM pragma_table_info(?)", [name]);
  return columns.flat().find((column) => !byName.has(column));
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
  const foreign = foreignColumn(session, from);
  if (foreign !== undefined) {
    throw refusal(session.path, [
      { text: `${from.name}.${foreign} is someone else's column. Drop it with SQL first.` },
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
    if (!missing.delete(object.sql)) drop(session, object);
  }
  for (const { name, sql } of missing.values()) {
    session.once(sql);
    const column = shape.members.find((it) => memberTable(shape, it) === name);
    if (column) session.once(fillMemberIndex(shape, column));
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
    throw refusal(session.path, [{ text: problem, model: shape.name }], cause);
  }
}
