import { DefinitionError } from "../errors.js";
import type { Column } from "./column.js";
import type { Shape } from "./shape.js";
import { fold } from "./sql-text.js";

export interface Reference {
  readonly from: Shape;
  readonly column: Column;
  readonly to: Shape;
  readonly must: boolean;
  readonly cascade: boolean;
}

/** The references among a set of models. */
export class Relations {
  readonly #all: Reference[] = [];

  constructor(readonly shapes: readonly Shape[]) {
    const byName = new Map(shapes.map((shape) => [fold(shape.name), shape]));
    for (const from of shapes) {
      for (const column of from.columns) {
        if (!column.tags.reference) continue;
        const { target, must, cascade } = column.tags.reference;
        const to = byName.get(fold(target));
        if (!to) {
          throw new DefinitionError(
            `${column.at} refers to ${target}, which is not among the models. Add it to them.`,
          );
        }
        if (to.pk.type !== column.type) {
          throw new DefinitionError(
            `${column.at} is ${column.type} but refers to ${to.pk.at}, which is ${to.pk.type}. ` +
              "Give both the same type.",
          );
        }
        this.#all.push({ from, column, to, must, cascade });
      }
    }
    // Triggers list references, and their text must not depend on the order of the models.
    this.#all.sort((a, b) => (a.column.at < b.column.at ? -1 : 1));
  }

  from(shape: Shape): Reference[] {
    return this.#all.filter((reference) => reference.from.name === shape.name);
  }

  to(shape: Shape): Reference[] {
    return this.#all.filter((reference) => reference.to.name === shape.name);
  }

  /** Whether a cascade along this reference can come back to the model that it began in. */
  loops({ from, to, cascade }: Reference): boolean {
    const reached = new Set(cascade ? [from] : []);
    for (const shape of reached) {
      for (const next of this.to(shape)) if (next.cascade) reached.add(next.from);
    }
    return reached.has(to);
  }

  cascadesIntoItself(shape: Shape): boolean {
    return this.from(shape).some((reference) => this.loops(reference));
  }

  /** The models, each after those that it refers to, as far as cycles allow. */
  ordered(): Shape[] {
    const entered = new Set<Shape>();
    const visit = (shape: Shape): Shape[] => {
      if (entered.has(shape)) return [];
      entered.add(shape);
      return [...this.from(shape).flatMap(({ to }) => visit(to)), shape];
    };
    return this.shapes.flatMap(visit);
  }
}
