import { type Model, open, type Store } from "../index.js";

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
  const distanceTo = (other: string): number => distance(name.toLowerCase(), other.toLowerCase());
  const [nearest] = names.toSorted((a, b) => distanceTo(a) - distanceTo(b));
  if (nearest === undefined) throw new Error(`There is no model ${name}: the store has none.`);
  if (distanceTo(nearest) === 0) return db.models[nearest] as Model;
  const hint = distanceTo(nearest) <= 2 ? `Did you mean ${nearest}? ` : "";
  throw new Error(`There is no model ${name}. ${hint}The models are: ${names.join(", ")}.`);
}

/** The fewest edits, of one character each, that turn one text into the other. */
function distance(a: string, b: string): number {
  let above = Array.from({ length: b.length + 1 }, (_, at) => at);
  for (let i = 0; i < a.length; i++) {
    const row = [i + 1];
    for (let j = 0; j < b.length; j++) {
      const [diagonal = 0, up = 0] = above.slice(j, j + 2);
      row.push(Math.min(diagonal + Number(a[i] !== b[j]), up + 1, (row[j] ?? 0) + 1));
    }
    above = row;
  }
  return above[b.length] ?? 0;
}
