import { fileURLToPath } from "node:url";
import { defineConfig } from "vitest/config";

export default defineConfig({
  resolve: { alias: { modelwatch: fileURLToPath(new URL("src/index.ts", import.meta.url)) } },
  test: {
    include: ["test/**/*.test.ts"],
    maxWorkers: "100%",
    testTimeout: process.env.MODELWATCH_LONG ? 1_800_000 : 60_000,
    hookTimeout: 60_000,
  },
});
