import { type Model, open, type Store } from "../index.js";
import { nearest } from "../nearest.js";
import { type Column, type Shape, shapeOf } from "../store/inspect.js";

export async function withStore(file: string, work: (db: Store) => Promise<void>): Promise<void> {
  const db = await open(file, { readonly: true });
  try {
    await work(db);
  } finally {
    await db.close();
  }
}

export function modelNamed(db: Store, name: string): Model {
  const names = Object.keys(db.models);
  if (!names.length) throw new Error(`There is no model ${name}: the store has none.`);
  const found = names.find((it) => isSame(it, name));
  if (found !== undefined) return db.models[found] as Model;
  throw new Error(
    `There is no model ${name}. ${hint(name, names)}The models are: ${names.join(", ")}.`,
  );
}

/** In any letter case, since a table's headings are capitals. */
function findField({ columns }: Shape, name: string): Column | undefined {
  return columns.find((it) => it.name === name) ?? columns.find((it) => isSame(it.name, name));
}

export function fieldNamed(shape: Shape, name: string): Column {
  const found = findField(shape, name);
  if (found) return found;
  const names = shape.columns.map((column) => column.name);
  throw new Error(
    `${shape.name} has no field "${name}". ${fieldHint(name, names)}Its fields are: ${names.join(", ")}.`,
  );
}

export function fieldsNamed(shape: Shape, names: readonly string[]): Column[] {
  return [...new Set(names.map((name) => fieldNamed(shape, name)))];
}

/** Those of the models that have all these fields. There must be one. */
export function modelsWith(models: readonly Model[], fields: readonly string[]): Model[] {
  const has = (model: Model, name: string): boolean => !!findField(shapeOf(model), name);
  const found = models.filter((model) => fields.every((name) => has(model, name)));
  if (found.length) return found;
  const unknown = fields.find((name) => !models.some((model) => has(model, name)));
  if (unknown === undefined) throw new Error(`No model has all of: ${fields.join(", ")}.`);
  const names = models.flatMap((model) => shapeOf(model).columns.map((column) => column.name));
  throw new Error(`No model has a field "${unknown}". ${fieldHint(unknown, names)}`);
}

const isSame = (a: string, b: string): boolean => a.toLowerCase() === b.toLowerCase();

/** kubectl's `metadata.name` is `name` here. */
const fieldHint = (name: string, names: readonly string[]): string =>
  name && hint(name.slice(name.lastIndexOf(".") + 1), names);

function hint(name: string, names: readonly string[]): string {
  const meant = nearest(name, names);
  return meant === undefined ? "" : `Did you mean ${meant}? `;
}
