"""`StateService`: an administrator lists, exports, imports and deletes folders."""
