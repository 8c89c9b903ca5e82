import { ddl, type Model } from "../index.js";
import { type Column, decodeValue, shapeOf } from "../store/inspect.js";
import { withStore } from "./lookup.js";
import { aligned, print, toJson, toText } from "./output.js";

export function schema(file: string, options: { readonly sql?: boolean }): Promise<void> {
  return withStore(file, (db) => {
    const models = Object.values(db.models);
    if (!options.sql) return print(models.flatMap(describe).slice(0, -1));
    return print(ddl(models).flatMap((statement) => `${statement};`.split("\n").map(toText)));
  });
}

function describe(model: Model): string[] {
  const { columns } = shapeOf(model);
  const fields = columns.map((column) => {
    const tags = model.fields[column.name]?.tags ?? "";
    return ["", column.name, column.type, tags, notes(column)].map(toText);
  });
  const detail = model.defaultDetail ? ` (defaultDetail ${model.defaultDetail})` : "";
  return [toText(model.name) + detail, ...aligned(fields), ""];
}

function notes(column: Column): string {
  const { nullable, expression, tags } = column;
  return [
    tags.reference && `-> ${tags.reference.target}`,
    expression ? `as ${expression}` : nullable && "nullable",
    column.default !== undefined && `default ${toJson(decodeValue(column, column.default))}`,
  ]
    .filter(Boolean)
    .join(", ");
}
