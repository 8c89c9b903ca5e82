import { median, printTable, ROUNDS, round, spawn, whole } from "./measure.js";
import { VMS } from "./rows.js";

const ALL = [
  "modelwatch-detail-0",
  "modelwatch",
  "drizzle",
  "drizzle-prepared",
  "kysely",
  "typeorm",
  "tanstack",
  "tinybase",
];
const SUBJECTS = ["baseline", ...(process.env.BENCH_SUBJECTS?.split(",") ?? ALL)];

const WORKLOADS = {
  get: "get by key, µs",
  list: "list 100 rows by index, µs",
  load: `load ${whole(VMS)} rows, ms`,
  replaceMany: "replace documents, 100 to a call, µs each",
  replace: "replace one document after another, µs",
  update: "one update after another, µs",
  together: `${whole(VMS / 10)} updates together, ms`,
  cascade: "delete a host with 100 VMs, µs",
  size: "file after the load, MB",
};

const LARGE_TITLES = {
  update: "update an integer beside a document, µs",
  modelwatch: "modelwatch, whole rows",
  "modelwatch-detail-0": "modelwatch, detail 0",
};

/** A subject is suspended between its turns, or it would collect its garbage during the next one's. */
async function takeTurns(subjects) {
  const signal = (child, name) => process.platform === "win32" || child.kill(name);
  for (let turn = 0; turn <= ROUNDS; turn++) {
    for (const { child, next, rounds } of subjects) {
      signal(child, "SIGCONT");
      child.send("round");
      const result = await next();
      signal(child, "SIGSTOP");
      if (turn > 0) rounds.push(result);
    }
  }
}

/** Each subject has a process, so that none pays for another's heap. They take turns, round by round. */
export async function comparePeers(large) {
  // Small rows have nothing above detail 0.
  const names = SUBJECTS.filter((name) => large || name !== "modelwatch-detail-0");
  const titles = large ? LARGE_TITLES : {};
  const subjects = names.map((name) => ({
    ...spawn("subject.js", [name, large]),
    rounds: [],
  }));
  await Promise.all(subjects.map(({ next }) => next()));
  await takeTurns(subjects).finally(() => {
    for (const { child } of subjects) child.kill("SIGKILL");
  });

  // A ratio is taken within each round, so that a slow spell of the machine weighs on both sides.
  const measured = Object.entries(WORKLOADS).filter(([key]) => key in subjects[0].rounds[0]);
  const rows = measured.map(([key, title]) => {
    const [base, ...others] = subjects.map(({ rounds }) => rounds.map((it) => it[key]));
    const cell = (samples) =>
      `${round(median(samples))} (${round(median(samples.map((it, turn) => it / base[turn])))}×)`;
    return [titles[key] ?? title, round(median(base)), ...others.map(cell)];
  });
  printTable(
    large ? "Labelled rows with a Pod of 7 KB" : "Small rows",
    ["workload", ...names.map((name) => titles[name] ?? name)],
    rows,
  );
}
