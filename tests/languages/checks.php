<?php
// The assertions that the PHP tests share.

set_error_handler(fn ($level, $message) => throw new ErrorException($message));

function same($found, $wanted)
{
    if ($found !== $wanted) {
        throw new LogicException(substr(var_export([$found, $wanted], true), 0, 999));
    }
}

function fails(int $code, string $cause, callable $call)
{
    try {
        $call();
    } catch (RuntimeException $error) {
        return same([$error->getCode(), str_contains($error->getMessage(), $cause)], [$code, true]);
    }
    throw new LogicException("no error about $cause");
}
