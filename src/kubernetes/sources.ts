import { checkFunction, checkOptions, show } from "../arguments.js";
import { DefinitionError, ValidationError } from "../errors.js";
import { shapeOf } from "../model/model.js";
import type { Model } from "../model/types.js";
import { And, Eq, In, Not, Or, StartsWith } from "../predicate/predicates.js";
import type { Table } from "../schema/table.js";
import type { Store } from "../store/types.js";
import { Progress, resource } from "./models.js";
import { sourceKey } from "./rows.js";
import type { Source } from "./types.js";

const API_VERSION = /^([a-z0-9][a-z0-9.-]*\/)?[a-z0-9][a-z0-9-]*$/;

export function checkSources(given: unknown): Source[] {
  if (!Array.isArray(given) || !given.length) {
    throw new ValidationError(`mirror needs an array of one source or more, not ${show(given)}.`);
  }
  const sources = Array.from(given, checkSource);
  for (const [at, { model, namespace }] of sources.entries()) {
    const overlaps = (other: Source): boolean =>
      other.model.name === model.name &&
      (!namespace || !other.namespace || other.namespace === namespace);
    if (!sources.slice(0, at).some(overlaps)) continue;
    throw new ValidationError(
      `Two sources would delete each other's rows in ${model.name}. Give each its own model or namespace.`,
    );
  }
  return sources;
}

function checkSource(given: Source): Source {
  const texts = ["apiVersion", "kind", "namespace", "labelSelector", "fieldSelector"] as const;
  const source = checkOptions("A source", given, ["model", ...texts, "row"]);
  for (const name of texts) {
    const required = name === "apiVersion" || name === "kind";
    const value = source[name];
    if (value === undefined || value === "" ? !required : typeof value === "string") continue;
    throw new ValidationError(`A source's ${name} must be a string, not ${show(value)}.`);
  }
  if (!API_VERSION.test(given.apiVersion)) {
    throw new ValidationError(
      `${show(given.apiVersion)} is no apiVersion. Write it as in "v1" or "apps/v1".`,
    );
  }
  if (given.row !== undefined) checkFunction("A source's row", given.row);
  const { name, byName, pk, naturalKey } = shapeOf(given.model);
  const lacks = Object.entries(resource()).some(
    ([field, { type }]) => byName.get(field)?.type !== type,
  );
  if (lacks || pk.name !== "uid" || naturalKey.length !== 2) {
    throw new DefinitionError(
      `${name} must have the fields and keys of resource(), as in model("${name}", { ...resource() }).`,
    );
  }
  return { ...given, namespace: given.namespace || undefined };
}

/** The server deletes an object whatever refers to it, so no reference may forbid that. */
export function checkDeletable({ shape, relations }: Table): void {
  const reached = [shape, ...relations.cascades(shape).map(({ from }) => from)];
  const holder = reached.flatMap((it) => relations.to(it)).find((it) => it.must && !it.cascade);
  if (!holder) return;
  throw new DefinitionError(
    `${holder.column.at} would keep the mirror from deleting a ${shape.name}. Add +cascade, or leave out +must.`,
    holder.column.subject,
  );
}

/** Deletes what earlier sources left in these models. The versions go first, so none outlasts its rows. */
export async function dropUncovered(db: Store, sources: readonly Source[]): Promise<void> {
  for (const model of new Set<Model>(sources.map((source) => source.model))) {
    const own = sources.filter((source) => source.model.name === model.name);
    const ofModel = Or(Eq("source", model.name), StartsWith("source", `${model.name}:`));
    await db.deleteWhere(Progress, And(ofModel, Not(In("source", own.map(sourceKey)))));
    const namespaces = own.flatMap(({ namespace }) => namespace ?? []);
    if (namespaces.length) await db.deleteWhere(model, Not(In("namespace", namespaces)));
  }
}
