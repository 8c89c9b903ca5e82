// What both processes of the soak write.
import { int, json, model } from "../dist/index.js";
import { scattered } from "./rows.js";

export const SECONDS = Number(process.env.BENCH_SOAK_SECONDS ?? 180);
export const ROWS = 2000;
export const journal = { minAge: 5000, maxBytes: 256 * 2 ** 20 };
export const Doc = model("Doc", { id: int("pk"), body: json(), revision: int("incremented") });

/** 5 KB, and different for each stamp. */
export const body = (stamp) => ({ stamp, text: `${stamp} `.repeat(5000).slice(0, 5000) });

/** Updates one row after another while `running()`, and returns how many. */
export async function write(db, writer, running) {
  let n = 0;
  for (; running(); n++)
    await db.update(Doc, { id: scattered(n, ROWS), body: body(`${writer} ${n}`) });
  return n;
}
