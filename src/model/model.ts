import { checkInteger, checkOptions, isPlain, refusingAs, show } from "../arguments.js";
import { DefinitionError } from "../errors.js";
import { MaxDetail } from "./limits.js";
import { type Shape, toShape } from "./shape.js";
import { fold } from "./sql-text.js";
import type { Detail } from "./tag-types.js";
import type { Fields, Model } from "./types.js";

const shapes = new WeakMap<object, Shape>();

/**
 * Defines a model: a table, its indexes and references, and the types of its rows.
 * `defaultDetail` is the detail level of fields that have no `d0` to `d9` tag and are not keys.
 * @example const Host = model("Host", { id: text("pk"), name: text("index") });
 */
export function model<const Name extends string, F extends Fields, const D extends Detail = 0>(
  name: Name,
  fields: F,
  options?: { readonly defaultDetail?: D },
): Model<Name, F, NoInfer<D>> {
  const { defaultDetail = 0 } = checkOptions("model", options, ["defaultDetail"], DefinitionError);
  refusingAs(DefinitionError, () => checkInteger("defaultDetail", defaultDetail, 0, MaxDetail));
  const defined = Object.freeze({
    name,
    fields: isPlain(fields) ? Object.freeze({ ...fields }) : fields,
    defaultDetail: defaultDetail as D,
  });
  shapes.set(defined, toShape(defined));
  return defined;
}

export function isModel(value: unknown): value is Model {
  return shapes.has(value as object);
}

export function shapeOf(value: unknown): Shape {
  const shape = shapes.get(value as object);
  if (shape) return shape;
  throw new DefinitionError(`${show(value)} is not a model. Pass what model() returned.`);
}

export function shapesOf(models: unknown): Shape[] {
  if (!Array.isArray(models)) {
    throw new DefinitionError(
      `The models must be an array, as in [Host, VM], not ${show(models)}.`,
    );
  }
  const all = [...new Set(models)].map(shapeOf);
  const taken = new Set<string>();
  for (const { name } of all) {
    if (taken.has(fold(name))) {
      throw new DefinitionError(`Two models are named ${name}, letter case aside. Rename one.`);
    }
    taken.add(fold(name));
  }
  return all;
}
