import { codecs, fromCell, toCell } from "./codecs.js";
import type { Column } from "./column.js";
import { Field } from "./field.js";
import { model, shapeOf } from "./model.js";
import { describeIndex, type Shape } from "./shape.js";
import { fold, literal } from "./sql-text.js";
import type { Detail } from "./tag-types.js";
import type { FieldType } from "./types.js";

/** How a file describes a model. It is part of the file format. */
interface Description {
  readonly defaultDetail: Detail;
  readonly fields: readonly {
    readonly name: string;
    readonly type: FieldType;
    readonly tags: string;
    readonly nullable?: true;
    readonly default?: unknown;
    readonly as?: string;
  }[];
}

export function describe({ model: { fields, defaultDetail } }: Shape): string {
  const description: Description = {
    defaultDetail,
    fields: Object.entries(fields as Record<string, Field>).map(([name, { type, tags, spec }]) => ({
      name,
      type,
      tags,
      nullable: spec.nullable || undefined,
      default: spec.default === undefined ? undefined : toCell(codecs[type], spec.default),
      as: spec.expression,
    })),
  };
  return JSON.stringify(description);
}

export function fromDescription(name: string, text: string): Shape {
  const { fields, defaultDetail } = JSON.parse(text) as Description;
  const entries = fields.map((described): [string, Field] => {
    let field = new Field(described.type, described.tags);
    if (described.nullable) field = field.nullable();
    if (described.as) field = field.as(described.as);
    if ("default" in described)
      field = field.default(fromCell(codecs[field.type], described.default));
    return [described.name, field];
  });
  return shapeOf(model(name, Object.fromEntries(entries), { defaultDetail }));
}

/** Whether two shapes mean the same, however their tags are spelled and their fields ordered. */
export function sameShape(a: Shape, b: Shape): boolean {
  return a === b || signature(a) === signature(b);
}

export function signature(shape: Shape): string {
  return JSON.stringify([
    shape.name,
    shape.columns.map(columnSignature).sort(),
    shape.keyParts.map((column) => column.name),
    shape.indexes.map((index) => describeIndex("", index)).sort(),
    shape.members.map((column) => column.name).sort(),
  ]);
}

function columnSignature(column: Column): string {
  const { flags, keyParts, reference } = column.tags;
  return JSON.stringify([
    column.name,
    column.type,
    column.nullable,
    literal(column.default ?? null),
    column.expression,
    column.detail,
    [...flags].sort(),
    keyParts,
    reference && [fold(reference.target), reference.must, reference.cascade],
  ]);
}
