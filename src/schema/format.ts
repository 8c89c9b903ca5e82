// What a file says about itself. docs/format.md describes the format.
import { StorageError } from "../errors.js";
import { readFormat } from "../journal/log.js";
import { logDdl } from "../journal/tables.js";
import { journalDdl, supportDdl } from "../journal/triggers.js";
import { indexDdl, type SchemaObject } from "../model/ddl.js";
import { fromDescription } from "../model/description.js";
import { memberIndexDdl } from "../model/members.js";
import type { Relations } from "../model/relations.js";
import type { Shape } from "../model/shape.js";
import { fold, quote } from "../model/sql-text.js";
import type { Session } from "../pool/session.js";

/** A model in a file. */
export interface Recorded {
  readonly shape: Shape;
  /** The journal position at which it was made or last migrated. */
  readonly epoch: number;
}

export interface FileObject extends SchemaObject {
  /** The table that an index or trigger is on. */
  readonly table: string;
}

export interface FileState {
  /** 0 where the file is not a store. */
  readonly format: number;
  readonly recorded: ReadonlyMap<string, Recorded>;
  /** By folded name. */
  readonly objects: ReadonlyMap<string, FileObject>;
}

export const storeDdl: readonly SchemaObject[] = [
  { type: "table", name: "_modelwatch", sql: "CREATE TABLE _modelwatch (format INTEGER)" },
  {
    type: "table",
    name: "_models",
    sql: "CREATE TABLE _models (name TEXT PRIMARY KEY, epoch INTEGER, description TEXT)",
  },
  {
    type: "table",
    name: "_replica",
    sql:
      "CREATE TABLE _replica (id INTEGER PRIMARY KEY, history TEXT, sequence INTEGER, term TEXT, " +
      "schema TEXT, position INTEGER)",
  },
  ...logDdl,
  ...supportDdl,
];

const FORMAT_1_NAMES = [
  "_modelwatch",
  "_models",
  "_journal",
  "_transactions",
  "_probe",
  "_countdown",
  "_spared",
];

/** The store's own objects, in any format. */
export const storeNames = [...FORMAT_1_NAMES, ...storeDdl.map(({ name }) => name)];

export function drop(session: Session, { type, name }: SchemaObject): void {
  session.once(`DROP ${type} IF EXISTS ${quote(name)}`);
}

export function viewName(model: string, epoch: number): string {
  return `_rows:${model}:${epoch}`;
}

/** All that a model has beside its table. It can be made anew from the table at any time. */
export function derivedDdl({ shape, epoch }: Recorded, relations: Relations): SchemaObject[] {
  const name = viewName(shape.name, epoch);
  const sql = `CREATE VIEW ${quote(name)} AS SELECT _rowid_ AS _rowid_, * FROM ${shape.sql}`;
  return [
    ...indexDdl(shape),
    ...shape.members.flatMap((column) => memberIndexDdl(shape, column)),
    // Triggers that are made later run earlier, and the leap must come before any other write.
    ...journalDdl(shape, relations),
    { type: "view", name, sql },
  ];
}

/** The model that an object of `derivedDdl` belongs to: its name is `_purpose:Model…`. */
export function ownerOf({ name }: SchemaObject): string | undefined {
  return /^_[a-z]+:([^:(]+)/.exec(name)?.[1];
}

export function readObjects(session: Session): Map<string, FileObject> {
  const rows = session.rows<[SchemaObject["type"], string, string, string]>(
    "SELECT type, name, tbl_name, sql FROM main.sqlite_schema WHERE name NOT GLOB 'sqlite_*'",
  );
  return new Map(rows.map(([type, name, table, sql]) => [fold(name), { type, name, table, sql }]));
}

export function readFile(session: Session): FileState {
  const objects = readObjects(session);
  if (!objects.has("_modelwatch")) return { format: 0, recorded: new Map(), objects };

  const format = readFormat(session);
  const needed = format === 1 ? FORMAT_1_NAMES : storeDdl.map(({ name }) => name);
  try {
    const lost = needed.find((name) => !objects.has(name));
    if (lost) throw new Error(`${lost} is missing`);
    const rows = session.rows<[string, number, string]>(
      "SELECT name, epoch, description FROM _models ORDER BY name",
    );
    const recorded = new Map<string, Recorded>();
    for (const [name, epoch, description] of rows) {
      if (!objects.has(fold(name))) throw new Error(`the table ${name} is missing`);
      recorded.set(name, { shape: fromDescription(name, description), epoch });
    }
    return { format, recorded, objects };
  } catch (cause) {
    if (cause instanceof StorageError) throw cause;
    throw new StorageError(
      `${session.path} is damaged: ${(cause as Error).message}. ` +
        "Restore a backup, or open it with reset: true to start empty.",
      { cause },
    );
  }
}
